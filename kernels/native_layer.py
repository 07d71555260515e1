"""Lets a module run as one layer of a fused model, in place of the operators that it is written with."""

from typing import Protocol

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from .builder import Builder
from .program import Value


class NativeLayer(Protocol):
    def in_pytorch(self, x: Tensor, time: Tensor) -> Tensor:
        """The layer's output. `time` must not depend on x."""

    def as_layer(self, builder: Builder, source: Value, time: Tensor) -> Value:
        """The same, added to the program that is being traced."""


def call_native_layer(layer: NativeLayer, x: Tensor, time: Tensor) -> Tensor:
    """The tracer intercepts this call. Anywhere else it is ``layer.in_pytorch(x, time)``."""
    if has_torch_function_unary(x):
        result: Tensor = handle_torch_function(call_native_layer, (x,), layer, x, time)
        return result
    return layer.in_pytorch(x, time)
