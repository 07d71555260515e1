"""Models and schedulers from diffusers, which is never imported."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ..schedule import Schedule
from .condition import Conditioned
from .continuous import noise_levels
from .denoiser import from_denoiser
from .velocity import Velocity
from .wrapper import Wrapper, layers_of

_DIFFUSERS_PREDICTIONS = {"epsilon": "eps", "sample": "x0", "v_prediction": "v"}
# Their models are distilled to jump to a sample, so they no longer predict a mean.
_DISTILLED_SCHEDULERS = (
    "LCMScheduler",
    "TCDScheduler",
    "FlowMatchLCMScheduler",
    "FlowMapEulerDiscreteScheduler",
    "PiflowScheduler",
)


class _Flow(NamedTuple):
    """How a pipeline calls its network."""

    takes_timesteps: bool  # the scheduler's, which are usually up to 1000; or else a time up to 1
    is_reversed: bool = False  # whether time 1 is the data, and the output points toward it
    scale_key: str | None = None  # the entry of the network's configuration that multiplies the time


# diffusers' own networks differ in this, so only those that are tested against their pipelines are accepted.
_FLOWS = {
    "AuraFlowTransformer2DModel": _Flow(False),
    "ChromaTransformer2DModel": _Flow(False),
    "FluxTransformer2DModel": _Flow(False),
    "Lumina2Transformer2DModel": _Flow(False, is_reversed=True),
    "QwenImageTransformer2DModel": _Flow(False),
    "SanaTransformer2DModel": _Flow(True, scale_key="timestep_scale"),
    "SD3Transformer2DModel": _Flow(True),
    "UNet2DModel": _Flow(True),
    "WanTransformer3DModel": _Flow(True),
}


def _flow_of(network: Any) -> _Flow:
    kinds = type(network).__mro__
    if own := next((kind.__name__ for kind in kinds if _is_diffusers_network(kind)), None):
        if own not in _FLOWS:
            raise ValueError(
                f"flow models differ in their time and sign, and those of {own} are not known. See how its "
                "pipeline calls it, and write "
                "from_velocity(lambda x, time: network(x, timestep=1000 * time)[0], data_at=0), with time in "
                "place of 1000 * time if the pipeline divides by 1000, and data_at=1 if it reverses the time "
                "and negates the output"
            )
        return _FLOWS[own]
    # Users' own networks get the scheduler's timesteps, unless they are named after one that scales them
    # itself.
    return _Flow(not any(kind.__name__.startswith(("Flux", "Chroma", "QwenImage")) for kind in kinds))


def _is_diffusers_network(kind: type) -> bool:
    return kind.__module__.startswith("diffusers.") and not kind.__name__.endswith("Mixin")


def _network_of(pipeline: Any) -> tuple[Any, float]:
    """The network for low noise, and the largest ``sigma / mu`` at which the pipeline uses it."""
    boundary = getattr(getattr(pipeline, "config", None), "boundary_ratio", None)
    names = ("unet", "transformer") if boundary is None else ("transformer_2",)
    network = next((each for name in names if (each := getattr(pipeline, name, None)) is not None), None)
    if network is None:
        raise ValueError(f"the pipeline has no {' or '.join(names)}: pass its network and its scheduler")
    return network, math.inf if boundary is None or boundary >= 1 else boundary / (1 - boundary)


def _network_in(model: Any) -> Any:
    *_, last = layers_of(model)
    return _network_in(last.inner) if isinstance(last, Conditioned) else last


class Diffusers(Wrapper):
    """A diffusers model that returns a tensor shaped like its input."""

    def __init__(self, inner: Callable[..., Any]) -> None:
        super().__init__(inner)
        network = _network_in(inner)
        # Some transformers take the text before the timestep.
        self._by_name = (
            "timestep" in list(inspect.signature(getattr(network, "forward", network)).parameters)[2:]
        )

    def forward(self, x: Tensor, t: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        output = (
            self.inner(x, *args, timestep=t, **kwargs) if self._by_name else self.inner(x, t, *args, **kwargs)
        )
        if not isinstance(output, Tensor):
            output = output[0]
        # A learned variance fills the second half of the channels.
        return output[:, : x.shape[1]] if output.shape[1] == 2 * x.shape[1] else output


class Discrete(Diffusers):
    def __init__(self, inner: Callable[..., Any], schedule: Schedule, prediction: str) -> None:
        super().__init__(inner)
        self.schedule, self.prediction = schedule, prediction


class Preconditioned(Diffusers):
    """The denoiser that a network and one of diffusers' EDM schedulers make together."""

    def __init__(self, inner: Callable[..., Any], scheduler: Any) -> None:
        super().__init__(inner)
        self.scheduler = scheduler

    def forward(self, x: Tensor, sigma: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        wide = sigma.view(-1, *[1] * (x.ndim - 1))
        scaled = self.scheduler.precondition_inputs(x, wide).to(x.dtype)
        output = super().forward(scaled, self.scheduler.precondition_noise(sigma), *args, **kwargs)
        return self.scheduler.precondition_outputs(x, output, wide)


def from_diffusers(model_or_pipeline: Any, scheduler: Any = None) -> nn.Module:
    """Adapt a diffusers model. Its predictions are never clipped, and a learned variance is dropped.

    Parameters
    ----------
    model_or_pipeline : diffusers model or pipeline
        Of a pipeline, the `unet` or `transformer` is used or, if it has two experts as Wan 2.2 does, the
        one for low noise. A latent model's rows are latents. diffusers' own flow models are accepted only if
        their time and sign are known.
    scheduler : diffusers scheduler, optional
        By default the pipeline's. Only the process that the model was trained on is read from it.
        Levels are its training timesteps or, for an EDM or flow-matching scheduler, those of `from_denoiser`.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    model, highest = model_or_pipeline, math.inf
    if not isinstance(model, nn.Module) and hasattr(model, "scheduler"):
        scheduler = model.scheduler if scheduler is None else scheduler
        model, highest = _network_of(model)
    if not isinstance(getattr(scheduler, "config", None), Mapping):
        raise TypeError(f"scheduler must be the model's diffusers scheduler, not {scheduler!r}")
    config, name = scheduler.config, type(scheduler).__name__
    kind = config.get("prediction_type", "epsilon")
    if name in _DISTILLED_SCHEDULERS:
        raise ValueError(f"{name} is for distilled models, which have no score: use the original model")
    if name.startswith("FlowMatch") or kind == "flow_prediction":
        flow = _flow_of(network := _network_in(model))
        duration = config["num_train_timesteps"] if flow.takes_timesteps else 1
        if flow.scale_key:
            duration *= network.config[flow.scale_key]
        data_at = flow.is_reversed != bool(config.get("invert_sigmas"))
        return Velocity(Diffusers(model), int(data_at), noise_levels(None, 0.0, highest), duration)
    if hasattr(scheduler, "precondition_outputs"):
        noise = noise_levels(None, config["sigma_min"], config["sigma_max"])
        return from_denoiser(Preconditioned(model, scheduler), noise=noise)
    if (
        not hasattr(scheduler, "alphas_cumprod")
        or kind not in _DIFFUSERS_PREDICTIONS
        or config.get("use_flow_sigmas")
        or config.get("timestep_type") == "continuous"
    ):
        raise ValueError(
            f"this {name} describes no DDPM process with epsilon, sample or v prediction, no EDM process and "
            "no flow: write the model as a denoiser D(x, sigma), and use from_denoiser"
        )
    signal = scheduler.alphas_cumprod.cpu().double().numpy().copy()
    if config.get("rescale_betas_zero_snr"):
        # Some schedulers put a small number here, to avoid an infinite sigma.
        signal[-1] = 0
    return Discrete(model, Schedule(np.sqrt(signal), np.sqrt(1 - signal)), _DIFFUSERS_PREDICTIONS[kind])
