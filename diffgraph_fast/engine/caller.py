"""Calls a user's model, checks what it returns, and leaves it as it was."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..helpers.checks import check_choice
from ..schedule import Schedule
from .plan import PREDICTIONS

Model = Callable[[Tensor, Tensor], Tensor]


def _weights(model: Model) -> Tensor | None:
    if not isinstance(model, nn.Module):
        return None
    tensors = itertools.chain(model.parameters(), model.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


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
        if schedule is None:
            schedule = getattr(model, "schedule", None)
        if schedule is None:
            schedule = Schedule.linear()
        if not isinstance(schedule, Schedule):
            raise TypeError(f"schedule must be a diffgraph_fast.Schedule, not a {type(schedule).__name__}")
        self.prediction = getattr(model, "prediction", "eps") if prediction is None else prediction
        check_choice("prediction", self.prediction, PREDICTIONS)
        self.model, self.schedule, self.shape = model, schedule, shape

        example = _weights(model)
        if example is None:
            example = data if isinstance(data, Tensor) else torch.empty(0, dtype=torch.float32)
        self.device = example.device
        self.dtype = example.dtype if example.is_floating_point() else torch.float32
        if self.device.type == "mps":
            raise ValueError("moments are kept in float64, which mps devices lack: move the model to the CPU")

    def __call__(self, x: Tensor, level: int) -> Tensor:
        """The model's output at `x`, (rows, D), in the same shape."""
        # A copy, since a model may write to its input or return it.
        return self._output(x.to(self.dtype, copy=True), level)

    def around(self, centres: Tensor, scale: float, offsets: Tensor, level: int) -> Tensor:
        """The output, (A S, D), at `scale` times `centres`, (A, D), plus `offsets`, (A, S, D)."""
        wide = torch.promote_types(self.dtype, offsets.dtype)
        x = torch.add(offsets, centres[:, None].to(wide), alpha=scale)
        return self._output(x.flatten(0, 1).to(self.dtype), level)

    def _output(self, x: Tensor, level: int) -> Tensor:
        batch = x.view(len(x), *self.shape)
        output = self.model(batch, torch.full((len(x),), level, dtype=torch.long, device=x.device))
        if not isinstance(output, Tensor) or not output.is_floating_point():
            found = f"a {output.dtype} tensor" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            hint = " (wrap a diffusers model with diffgraph_fast.from_diffusers)" * hasattr(output, "sample")
            raise TypeError(
                f"the model must return a float tensor, but returned {found} at level {level}{hint}"
            )
        if output.shape != batch.shape or output.device != x.device:
            raise ValueError(
                f"the model returned shape {tuple(output.shape)} on {output.device} for an input of shape "
                f"{tuple(batch.shape)} on {x.device}, at level {level}: the two must match"
            )
        return output.detach().reshape(x.shape)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Eval mode with no gradients. Every module's mode and torch's random state are put back."""
        modules = list(self.model.modules()) if isinstance(self.model, nn.Module) else []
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
