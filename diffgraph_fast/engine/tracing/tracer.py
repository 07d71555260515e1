"""Follows x through the operators that a forward runs.

This is the mechanism under torch.fx's make_fx. Used directly, it takes any callable, needs no import of the
compiler, and leaves whatever does not depend on x as the constant that PyTorch has just computed.
"""

import functools
import weakref
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ...kernels.builder import Builder
from ...kernels.native_layer import call_native_layer
from ...kernels.program import Kind, Program, Value
from ..activations import LightDispatchMode, uncompiled
from .codes import Codebook, Codes, Frame, UntraceableError
from .products import Products
from .rules import Traced
from .shadows import CONSTANT, Place, Shadows
from .spatial import Spatial, is_resampling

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
    "_unsafe_index",
    "pixel_shuffle",
    "pixel_unshuffle",
    "where",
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
    # Attention is random only with dropout, which its rule sees.
    is_random = torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name
    return name, "random" if is_random else "plain"


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"does what the tracer cannot follow: {type(error).__name__}, {str(error).partition(chr(10))[0]}"


_LEFT_TO_PYTORCH = "has a layer that this backend leaves to PyTorch and cuDNN"


class _Rules(Products, Spatial):
    pass


class _Operators(LightDispatchMode):
    def __init__(self, x: Tensor, kinds: Collection[Kind]) -> None:
        super().__init__()
        self.builder, self._kinds = Builder(x[0].numel(), len(x)), kinds
        self.shadows = Shadows(Codebook(self.builder))
        self._rules = _Rules(self.shadows, kinds)
        self.write_features(x, self.builder.input)
        # Operators' further results, such as a pool's indices. They depend on x, and have no codes.
        self._by_products: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self.paused = False
        # Kept and not raised, so that the model neither catches it nor is left half way through a call.
        self.obstacle: str | None = None

    def read_features(self, tensor: Tensor) -> Value:
        return self.shadows.book.value(self.shadows.read(tensor, Place()), Frame(range(tensor.ndim)))

    def write_features(self, tensor: Tensor, value: Value) -> None:
        self.shadows.write(tensor, self.shadows.book.of_value(value), Place())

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
            parts = [
                part
                for arg in (*args, *kwargs.values())
                for part in (arg if isinstance(arg, list | tuple) else [arg])
                if isinstance(part, Tensor) and part.layout == torch.strided
            ]
            if role == "plain" and any(part.untyped_storage() in self._by_products for part in parts):
                raise UntraceableError("uses a by-product of a layer, such as a pool's indices")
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
            twin = np.broadcast_to(shadows.twin(args[plain == "copy"]), args[0].shape).copy()
        elif plain in ("constant_pad_nd", "masked_fill"):
            twin = getattr(torch.ops.aten, plain)(self._twin(args[0], False), args[1], CONSTANT).numpy()
        elif plain in _MOVES:
            # Integers are indices, except where they are joined to x as constants.
            twins = tree_map_only(Tensor, lambda part: self._twin(part, plain not in ("cat", "stack")), args)
            twin = getattr(torch.ops.aten, plain)(*twins, **kwargs).numpy()
        else:
            known = len(self.builder.layers)
            codes, place = self._computed(func, plain, args, kwargs)
            if any(layer.kind not in self._kinds for layer in self.builder.layers[known:]):
                raise UntraceableError(_LEFT_TO_PYTORCH)
            return lambda result: self._write(result, codes, place)
        return lambda result: shadows.set_twin(result, twin)

    def _write(self, result: Any, codes: Codes, place: Place) -> None:
        first, *others = result if isinstance(result, tuple) else [result]
        self.shadows.write(first, codes, place)
        self._by_products.update(other.untyped_storage() for other in others if other.numel())

    def _twin(self, tensor: Tensor, are_indices: bool) -> Tensor:
        return (
            torch.from_numpy(self.shadows.twin(tensor).copy())
            if tensor.is_floating_point() or not are_indices
            else tensor.cpu()
        )

    def _computed(self, func: Any, name: str, args: Any, kwargs: Any) -> Traced:
        if rule := getattr(self._rules, f"aten_{name}", None):
            traced: Traced = rule(*args, **kwargs)
            return traced
        if is_resampling(name):
            return self._rules.resampled(name, args[0], lambda x: func(x, *args[1:], **kwargs))
        if name == "_local_scalar_dense":
            raise UntraceableError("reads a number that depends on x into Python")
        if "attention" in name:
            raise UntraceableError(_LEFT_TO_PYTORCH)
        return self._rules.elementwise(name, args, kwargs)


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
            operators.write_features(
                result, layer.as_layer(operators.builder, operators.read_features(x), time)
            )
        except UntraceableError as error:
            operators.obstacle = f"it {error}"
        operators.paused = False
        return result


def traced(
    forward: Callable[[Tensor], Tensor], rows: Tensor, kinds: Collection[Kind] = tuple(Kind)
) -> Program:
    """The program for `forward`, with a variant for each of `rows`, (B, D). Raises `UntraceableError`."""
    x = rows.clone()
    operators = _Operators(x, kinds)
    with uncompiled(), _Functions(operators), operators:
        output = forward(x)
    if operators.obstacle:
        raise UntraceableError(operators.obstacle)
    try:
        return operators.builder.finished(operators.read_features(output))
    except UntraceableError as error:
        raise UntraceableError(f"it {error}") from error
