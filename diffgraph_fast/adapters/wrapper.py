"""What every adapter shares."""

import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

_PASS_THROUGH = ("DataParallel", "DistributedDataParallel", "FullyShardedDataParallel", "AveragedModel")


class Wrapper(nn.Module):
    def __init__(self, inner: Callable[..., Any]) -> None:
        super().__init__()
        if not callable(inner):
            raise TypeError(f"the model must be callable, not a {type(inner).__name__}")
        self.inner = inner
        # A module's method hides the weights, by which the device, the type and a checkpoint are known.
        if isinstance(owner := getattr(inner, "__self__", None), nn.Module):
            self.owner = owner


def layers_of(model: Any) -> Iterator[Any]:
    """`model`, and then whatever it merely passes its calls on to."""
    yield model
    if isinstance(model, functools.partial):
        yield from layers_of(model.func)
    elif isinstance(model, types.MethodType):
        if model.__name__ in ("forward", "__call__", "_wrapped_call_impl"):
            yield from layers_of(model.__self__)
    elif hasattr(model, "_orig_mod"):
        yield from layers_of(model._orig_mod)
    elif any(kind.__name__ in _PASS_THROUGH for kind in type(model).__mro__):
        yield from layers_of(model.module)
    elif hasattr(model, "__wrapped__"):
        yield from layers_of(model.__wrapped__)
