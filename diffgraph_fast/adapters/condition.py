"""Models that take a condition."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .wrapper import Wrapper


class Slot(str):
    """The name of the buffer that holds a tensor of a condition."""


class AnchorsOfRows:
    """While a model is called, tells the conditions inside it which of `count` anchors its rows belong to."""

    def __init__(self, anchors: Tensor | None, count: int) -> None:
        self._anchors, self._count = anchors, count
        self.asked: list[Tensor] = []  # the conditions that have an entry for each anchor

    def __enter__(self) -> "AnchorsOfRows":
        self._token = _ANCHORS.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _ANCHORS.reset(self._token)

    def picked(self, condition: Tensor, rows: int) -> Tensor:
        if len(condition) != self._count:
            raise ValueError(
                f"a condition's first axis must have length 1, or one entry for each of the {self._count} "
                f"anchors, but one has shape {tuple(condition.shape)}: add that axis with [None]"
            )
        self.asked.append(condition)
        own = condition[:1] if self._anchors is None else condition[self._anchors]
        return own.repeat_interleave(rows // len(own), dim=0)


_ANCHORS: ContextVar[AnchorsOfRows | None] = ContextVar("anchors", default=None)


class Conditioned(Wrapper):
    def __init__(self, inner: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        super().__init__(inner)
        for name in ("schedule", "prediction", "shape"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))
        self._arguments = _map_leaves(self._keep, (args, kwargs))

    def _keep(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = torch.from_numpy(value.copy())
        if not isinstance(value, Tensor):
            return value
        slot = Slot(f"condition_{len(self._buffers)}")
        self.register_buffer(str(slot), value.detach().clone())
        return slot

    def forward(self, x: Tensor, /, *args: Any, **kwargs: Any) -> Any:
        """The level is the first of `args`, unless it is passed by name."""

        def broadcast(value: Any) -> Any:
            if not isinstance(value, Slot):
                return value
            tensor = self.get_buffer(value)
            tensor = tensor.to(x.device, x.dtype if tensor.is_floating_point() else None)
            if tensor.ndim and len(tensor) != 1:
                own = _ANCHORS.get() or AnchorsOfRows(torch.arange(len(x), device=x.device), len(x))
                return own.picked(tensor, len(x))
            # Copied, since a model may view its arguments or write to them.
            return tensor.expand(len(x), *tensor.shape[1:]).clone(memory_format=torch.contiguous_format)

        own_args, own_kwargs = _map_leaves(broadcast, self._arguments)
        return self.inner(x, *args[:1], *own_args, *args[1:], **own_kwargs, **kwargs)


def _map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _map_leaves(function, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(function, item) for item in value)
    return function(value)


def conditioned(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> nn.Module:
    """``model(x, t, *args, **kwargs)`` as a model of `x` and `t` alone.

    It may go inside another adapter or around one.

    Parameters
    ----------
    model : callable
    *args, **kwargs
        A tensor or array, also inside a dict, list or tuple, holds for all rows if it has no axes or a first
        axis of length 1. Otherwise that axis has an entry for each anchor. It goes to the device of `x` and,
        if it holds floats, takes the type of `x`. Other values are passed as they are.

    Returns
    -------
    torch.nn.Module
        With the `schedule` and `prediction` of `model`, if it has them.
    """
    return Conditioned(model, args, kwargs)
