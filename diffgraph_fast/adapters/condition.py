"""Models that take a condition."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .wrapper import Wrapper


class Slot(str):
    """The name of the buffer that holds a tensor of a condition."""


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
        if value.ndim and len(value) != 1:
            raise ValueError(
                f"a condition holds for all rows, so its first axis must have length 1, but one has shape "
                f"{tuple(value.shape)}: add that axis with [None], or keep one row with [:1]"
            )
        slot = Slot(f"condition_{len(self._buffers)}")
        self.register_buffer(str(slot), value.detach().clone())
        return slot

    def forward(self, x: Tensor, t: Tensor, /, *args: Any, **kwargs: Any) -> Any:
        def broadcast(value: Any) -> Any:
            if not isinstance(value, Slot):
                return value
            tensor = self.get_buffer(value)
            tensor = tensor.to(x.device, x.dtype if tensor.is_floating_point() else None)
            # Copied, since a model may view its arguments or write to them.
            return tensor.expand(len(x), *tensor.shape[1:]).clone(memory_format=torch.contiguous_format)

        own_args, own_kwargs = _map_leaves(broadcast, self._arguments)
        return self.inner(x, t, *own_args, *args, **own_kwargs, **kwargs)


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
        One condition for all rows. A tensor or array, also inside a dict, list or tuple, has no axes or a
        first axis of length 1. It is repeated for each row, on the device of `x` and, if it holds floats,
        in the type of `x`. Other values are passed as they are.

    Returns
    -------
    torch.nn.Module
        With the `schedule` and `prediction` of `model`, if it has them.
    """
    return Conditioned(model, args, kwargs)
