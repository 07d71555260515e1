"""Calls a user's model, checks what it returns, and leaves it as it was."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..adapters.condition import AnchorsOfRows, Conditioned
from ..adapters.wrapper import layers_of
from ..helpers.checks import check_choice
from ..helpers.trouble import InputError, Terms
from ..schedule import Schedule
from .plan import PREDICTIONS
from .unwrap import reachable_modules

Model = Callable[[Tensor, Tensor], Tensor]

_LEARNED_VARIANCE = ". If the second half is a learned variance, pass lambda x, t: model(x, t)[:, :{}]"


def check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise InputError(
            "moments are kept in float64, which mps devices lack",
            Terms("move the model and the data to the CPU, or pass device='cpu'", "use --device cpu"),
        )


def _weights(model: Model) -> Tensor | None:
    """A condition is no weight: it follows the rows."""
    owners = (getattr(layer, "__self__", layer) for layer in layers_of(model))
    module = next((owner for owner in owners if isinstance(owner, nn.Module)), nn.Module())
    holders = (part for part in module.modules() if not isinstance(part, Conditioned))
    tensors = itertools.chain(module.parameters(), *(part.buffers(recurse=False) for part in holders))
    # Weights that are only stored in float8 are cast as they are used.
    return next((tensor for tensor in tensors if tensor.is_floating_point() and tensor.itemsize > 1), None)


def _declared(model: Model, name: str, is_valid: Callable[[Any], bool]) -> Any:
    """The model's own attribute, or a valid one from inside a wrapper."""
    inner = (getattr(layer, name, None) for layer in layers_of(model))
    return getattr(model, name, None) or next(filter(is_valid, inner), None)


class Traits(NamedTuple):
    """Optional attributes by which a model, or any module inside it, tells the engine about itself."""

    # The model was not trained above this level, so `sample` refuses it.
    highest_trained_level: int | None = None
    # Trace the model even for a job that is too small to repay the tracing.
    always_fuse: bool = False
    # Its weights are fitted again when a run resumes, so they may differ from those of an old checkpoint.
    refitted_on_resume: bool = False

    @classmethod
    def of(cls, model: Model) -> "Traits":
        parts = list(model.modules()) if isinstance(model, nn.Module) else [model]
        return cls(
            **{
                name: getattr(part, name)
                for part in parts[::-1]
                for name in cls._fields
                if hasattr(part, name)
            }
        )


class Caller:
    """A model with its conventions settled, for rows shaped like `data`'s.

    Work runs on the device and in the type of the model's weights, or of `data` if it shows none.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        shape: tuple[int, ...],
        schedule: Schedule | None,
        prediction: str | None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be callable as model(x, t), not a {type(model).__name__}")
        own_schedule = _declared(model, "schedule", lambda value: isinstance(value, Schedule))
        self.declares_schedule = schedule is None and own_schedule is not None
        if schedule is None:
            schedule = Schedule.linear() if own_schedule is None else own_schedule
        if not isinstance(schedule, Schedule):
            raise TypeError(f"schedule must be a diffgraph_fast.Schedule, not a {type(schedule).__name__}")
        own_prediction = _declared(
            model, "prediction", lambda value: isinstance(value, str) and value in PREDICTIONS
        )
        self.prediction = (own_prediction or "eps") if prediction is None else prediction
        check_choice("prediction", self.prediction, PREDICTIONS)
        self.model, self.schedule, self.shape, self.traits = model, schedule, shape, Traits.of(model)
        self._anchors = len(data)
        self._own_conditions: list[Tensor] = []

        example = _weights(model)
        if example is None:
            example = data if isinstance(data, Tensor) else torch.empty(0, dtype=torch.float32)
        self.device = example.device
        self.dtype = example.dtype if example.is_floating_point() else torch.float32
        check_device(self.device)

    def __call__(self, x: Tensor, level: int | Tensor, anchors: Tensor | None = None) -> Tensor:
        """The model's output at `x`, (rows, D), in the same shape.

        `anchors` is the number of each row's anchor, by default the first.
        """
        # A copy, since a model may return the same buffer every time, as under CUDA graphs.
        return self.differentiable(x, level, anchors).detach().clone()

    def conditions(self) -> list[int] | None:
        """For each anchor, the first one with the same condition. None if no call has had one for each."""
        if not self._own_conditions:
            return None
        table = torch.cat(
            [part.reshape(len(part), -1).contiguous().view(torch.uint8) for part in self._own_conditions], 1
        )
        firsts: dict[bytes, int] = {}
        return [
            firsts.setdefault(row.tobytes(), anchor) for anchor, row in enumerate(table.numpy(force=True))
        ]

    def differentiable(self, x: Tensor, level: int | Tensor, anchors: Tensor | None) -> Tensor:
        # A copy, since a model may write to its input or return it.
        return self._output(x.to(self.dtype, copy=True), level, anchors)

    def around(self, centres: Tensor, first_anchor: int, scale: float, offsets: Tensor, level: int) -> Tensor:
        """The output, (A S, D), at `scale` times `centres`, (A, D), plus `offsets`, (A, S, D)."""
        wide = torch.promote_types(self.dtype, offsets.dtype)
        x = torch.add(offsets, centres[:, None].to(wide), alpha=scale)
        anchors = torch.arange(first_anchor, first_anchor + len(centres), device=x.device)
        return self._output(x.flatten(0, 1).to(self.dtype), level, anchors).detach()

    def _output(self, x: Tensor, level: int | Tensor, anchors: Tensor | None) -> Tensor:
        """The rows are shared out evenly among `anchors`, in order."""
        batch = x.view(len(x), *self.shape)
        with AnchorsOfRows(anchors, self._anchors) as known:
            output = self.model(batch, torch.zeros(len(x), dtype=torch.long, device=x.device).add_(level))
        self._own_conditions = known.asked or self._own_conditions
        if not isinstance(output, Tensor) or not output.is_floating_point():
            found = f"a {output.dtype} tensor" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            hint = " (wrap a diffusers model with diffgraph_fast.from_diffusers)" * hasattr(output, "sample")
            raise TypeError(
                f"the model must return a float tensor, but returned {found} at level {level}{hint}"
            )
        if output.shape != batch.shape or output.device != x.device:
            is_doubled = output.shape == (len(batch), 2 * batch.shape[1], *batch.shape[2:])
            raise ValueError(
                f"the model returned shape {tuple(output.shape)} on {output.device} for an input of shape "
                f"{tuple(batch.shape)} on {x.device}, at level {level}: the two must match"
                + _LEARNED_VARIANCE.format(batch.shape[1])
                * is_doubled
            )
        return output.reshape(x.shape)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Eval mode with no gradients. Every module's mode and torch's random state are put back."""
        # A frozen TorchScript module has no mode.
        modules = [module for module in reachable_modules(self.model) if hasattr(module, "training")]
        modes = [module.training for module in modules]
        gpus = [self.device] if self.device.type == "cuda" else []
        try:
            for module in modules:
                module.training = False
            with torch.no_grad(), torch.random.fork_rng(gpus):
                yield
        finally:
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode
