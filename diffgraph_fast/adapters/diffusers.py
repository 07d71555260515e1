"""Models and schedulers from diffusers, which is never imported."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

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
        Of a pipeline, the `unet` or `transformer` is used. A latent model's rows are latents.
    scheduler : diffusers scheduler, optional
        By default the pipeline's. Only the process that the model was trained on is read from it.
        Levels are its training timesteps or, for an EDM or flow-matching scheduler, those of `from_denoiser`.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    model = model_or_pipeline
    if not isinstance(model, nn.Module) and hasattr(model, "scheduler"):
        scheduler = model.scheduler if scheduler is None else scheduler
        networks = (getattr(model_or_pipeline, name, None) for name in ("unet", "transformer"))
        model = next((network for network in networks if network is not None), None)
        if model is None:
            raise ValueError("the pipeline has no unet or transformer: pass its network and its scheduler")
    if not isinstance(getattr(scheduler, "config", None), Mapping):
        raise TypeError(f"scheduler must be the model's diffusers scheduler, not {scheduler!r}")
    config, name = scheduler.config, type(scheduler).__name__
    kind = config.get("prediction_type", "epsilon")
    if name in _DISTILLED_SCHEDULERS:
        raise ValueError(f"{name} is for distilled models, which have no score: use the original model")
    if name.startswith("FlowMatch") or kind == "flow_prediction":
        # Flux and its kin multiply the time by 1000 themselves.
        kinds = type(_network_in(model)).__mro__
        scales_itself = any(kind.__name__.startswith(("Flux", "Chroma", "QwenImage")) for kind in kinds)
        duration = 1 if scales_itself else config["num_train_timesteps"]
        return Velocity(Diffusers(model), int(bool(config.get("invert_sigmas"))), None, duration)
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
