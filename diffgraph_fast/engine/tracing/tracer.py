"""Follows x through the operators that a forward runs.

This is the mechanism under torch.fx's make_fx. Used directly, it takes any callable, needs no import of the
compiler, and leaves whatever does not depend on x as the constant that PyTorch has just computed.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ...kernels.native_layer import call_native_layer
from ...kernels.program import Builder, Program, Value
from ..activations import LightDispatchMode, uncompiled
from .elementwise import Elementwise
from .shadows import CONSTANT, Shadows, UntraceableError
from .structured import Structured

# These only move elements, so they can be run on the shadows.
_MOVES = {
    "cat",
    "stack",
    "clone",
    "index",
    "index_select",
    "index_copy",
    "gather",
    "flip",
    "roll",
    "repeat",
    "_unsafe_view",
}
_SHAPE_ONLY = {
    "empty_like",
    "zeros_like",
    "ones_like",
    "full_like",
    "new_empty",
    "new_zeros",
    "new_ones",
    "new_full",
}
_ESCAPES = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)


@functools.cache
def _role_of(func: Any) -> tuple[str, str]:
    if not isinstance(func, torch._ops.OpOverload):
        return str(func), "plain"
    name = func.__name__.partition(".")[0]
    if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), "CompositeImplicitAutograd"):
        return name, "composite"
    if (
        func.is_view
        or torch.Tag.inplace_view in func.tags
        or name.startswith("unsafe_split")
        or name in _SHAPE_ONLY
    ):
        return name, "harmless"
    return name, "random" if torch.Tag.nondeterministic_seeded in func.tags else "plain"


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"does what the tracer cannot follow: {type(error).__name__}, {str(error).partition(chr(10))[0]}"


class _Operators(LightDispatchMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.builder, self.shadows = Builder(x[0].numel(), len(x)), Shadows(len(x))
        self._elementwise, self._structured = (
            Elementwise(self.builder),
            Structured(self.builder, self.shadows),
        )
        self.shadows.set_value(x, self.builder.input)
        self.paused = False
        # Kept and not raised, so that the model neither catches it nor is left half way through a call.
        self.obstacle: str | None = None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused or self.obstacle:
            return func(*args, **kwargs)
        name, role = _role_of(func)
        if role == "composite":
            # Inference mode hands these over whole.
            with self:
                return func.decompose(*args, **kwargs)
        finish = None
        try:
            if role == "random":
                raise UntraceableError("draws random numbers")
            parts = (
                part
                for arg in (*args, *kwargs.values())
                for part in (arg if isinstance(arg, list | tuple) else [arg])
            )
            if role == "plain" and any(map(self.shadows.knows, parts)):
                with np.errstate(all="ignore"):
                    finish = self._follow(func, name, args, kwargs)
        except Exception as error:  # any model that runs eagerly must run
            self.obstacle = f"it {_reason(error)} (aten.{name})"
        result = func(*args, **kwargs)
        try:
            if finish:
                finish(result)
        except Exception as error:
            self.obstacle = f"it {_reason(error)} (aten.{name})"
        return result

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any) -> Callable[[Any], None] | None:
        """Read the arguments before the operator can overwrite them. Returns what to do with its result."""
        shadows, plain = self.shadows, name.removesuffix("_")
        kwargs = {key: value for key, value in kwargs.items() if key != "out"}
        if plain in ("_to_copy", "copy"):
            codes = np.broadcast_to(shadows.codes(args[plain == "copy"]), args[0].shape).copy()
        elif plain == "constant_pad_nd":
            codes = func(torch.from_numpy(shadows.codes(args[0]).copy()), args[1], CONSTANT).numpy()
        elif plain in _MOVES:
            # Integers are indices, except where they are joined to x as constants.
            twin = functools.partial(self._twin, are_indices=plain not in ("cat", "stack"))
            twins = tree_map_only(Tensor, twin, args)
            codes = getattr(torch.ops.aten, plain)(*twins, **kwargs).numpy()
        else:
            value = self._computed(plain, args, kwargs)
            return lambda result: shadows.set_value(result[0] if isinstance(result, tuple) else result, value)
        return lambda result: shadows.set_codes(result, codes)

    def _twin(self, tensor: Tensor, are_indices: bool) -> Tensor:
        return (
            torch.from_numpy(self.shadows.codes(tensor).copy())
            if tensor.is_floating_point() or not are_indices
            else tensor.cpu()
        )

    def _computed(self, name: str, args: Any, kwargs: Any) -> Value:
        if rule := getattr(self._structured, f"aten_{name}", None):
            value: Value = rule(*args, **kwargs)
            return value
        if name == "_local_scalar_dense":
            raise UntraceableError("reads a number that depends on x into Python")
        if not self._elementwise.covers(name):
            raise UntraceableError("uses an operation that the kernels lack")
        shape = np.broadcast_shapes(*(arg.shape for arg in args if isinstance(arg, Tensor)))
        operands = [self.shadows.value(arg, shape) if isinstance(arg, Tensor) else arg for arg in args]
        if not isinstance(operands[0], Value):
            operands[0] = self.shadows.value(operands[0], shape)
        value = self._elementwise.apply(name, *operands, **kwargs)
        # Features that were constant stay so, and a linear layer then leaves them out.
        live = sum(operand.live() for operand in operands if isinstance(operand, Value)) > 0
        return value._replace(scale=value.scale * live)


class _Functions(TorchFunctionMode):
    """What never reaches the dispatcher as one operator."""

    def __init__(self, operators: _Operators) -> None:
        super().__init__()
        self._operators = operators

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operators, shadows = self._operators, self._operators.shadows
        if func in _ESCAPES and shadows.knows(args[0]):
            operators.obstacle = operators.obstacle or f"it takes x out of PyTorch ({func.__name__})"
        if func is not call_native_layer or operators.obstacle:
            return func(*args, **(kwargs or {}))
        layer, x, time = args
        operators.paused = True
        result = func(*args)
        try:
            shadows.set_value(result, layer.as_layer(operators.builder, shadows.value(x, x.shape), time))
        except UntraceableError as error:
            operators.obstacle = f"it {error}"
        operators.paused = False
        return result


def traced(forward: Callable[[Tensor], Tensor], rows: Tensor) -> Program:
    """The program for `forward`, with a variant for each of `rows`, (B, D). Raises `UntraceableError`."""
    x = rows.clone()
    operators = _Operators(x)
    with uncompiled(), _Functions(operators), operators:
        output = forward(x)
    if operators.obstacle:
        raise UntraceableError(operators.obstacle)
    try:
        return operators.builder.finished(operators.shadows.value(output, output.shape))
    except UntraceableError as error:
        raise UntraceableError(f"it {error}") from error
