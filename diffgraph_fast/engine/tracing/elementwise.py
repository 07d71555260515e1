"""Elementwise operators as layers. Each rule has its operator's name and arguments, tensors as `Value`s."""

import math

import numpy as np

from ...kernels.builder import Builder
from ...kernels.program import Combine, Map, Value
from .codes import UntraceableError

# Operators that are one function of the kernels, and which of their names it is.
_MAPS = {name: Map[name.upper()] for name in ("exp", "log", "sqrt", "sin", "sigmoid", "silu", "mish")}
_COMBINATIONS = {
    "mul": Combine.MULTIPLY,
    "maximum": Combine.LARGER,
    "minimum": Combine.SMALLER,
    "clamp_min": Combine.LARGER,
    "clamp_max": Combine.SMALLER,
}
Operand = Value | float


class Elementwise:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder

    def covers(self, name: str) -> bool:
        return name in _MAPS or name in _COMBINATIONS or hasattr(self, f"aten_{name}")

    def apply(self, name: str, *args: object, **kwargs: object) -> Value:
        if name in _MAPS:
            return self._builder.map(_MAPS[name], *args)  # type: ignore[arg-type]
        if name in _COMBINATIONS:
            return self._combine(_COMBINATIONS[name], *args)  # type: ignore[arg-type]
        result: Value = getattr(self, f"aten_{name}")(*args, **kwargs)
        return result

    def _combine(self, function: Combine, x: Value, y: Operand) -> Value:
        return self._builder.combine(function, x, y if isinstance(y, Value) else x.affine(0.0, y))

    def aten_add(self, x: Value, y: Operand, alpha: float = 1) -> Value:
        return self._combine(Combine.ADD, x, y.affine(alpha) if isinstance(y, Value) else y * alpha)

    def aten_sub(self, x: Value, y: Operand, alpha: float = 1) -> Value:
        return self.aten_add(x, y, -alpha)

    def aten_rsub(self, x: Value, y: Operand, alpha: float = 1) -> Value:
        return self.aten_add(x.affine(-alpha), y)

    def aten_neg(self, x: Value) -> Value:
        return x.affine(-1.0)

    def aten_div(self, x: Value, y: Operand, rounding_mode: str | None = None) -> Value:
        if rounding_mode is not None:
            raise UntraceableError("rounds a quotient")
        return self._combine(Combine.DIVIDE, x, y)

    def aten_addcmul(self, x: Value, y: Value, z: Value, value: float = 1) -> Value:
        return self.aten_add(x, self.apply("mul", y, z), value)

    def aten_lerp(self, x: Value, y: Value, weight: Operand) -> Value:
        return self.aten_add(x, self.apply("mul", self.aten_sub(y, x), weight))

    def aten_reciprocal(self, x: Value) -> Value:
        return self.aten_div(x.affine(0.0, 1.0), x)

    def aten_rsqrt(self, x: Value) -> Value:
        return self.aten_reciprocal(self.apply("sqrt", x))

    def aten_pow(self, x: Operand, exponent: Operand) -> Value:
        if (
            not isinstance(x, Value)
            or isinstance(exponent, Value)
            or exponent not in (-2, -1, -0.5, 0.5, 1, 2, 3, 4)
        ):
            raise UntraceableError("takes a power other than a small whole one or a square root")
        if exponent < 0:
            return self.aten_reciprocal(self.aten_pow(x, -exponent))
        if exponent <= 1:
            return x if exponent == 1 else self.apply("sqrt", x)
        return self.apply("mul", x, self.aten_pow(x, exponent - 1))

    def aten_abs(self, x: Value) -> Value:
        return self.apply("maximum", x, x.affine(-1.0))

    def aten_cos(self, x: Value) -> Value:
        return self.apply("sin", x.affine(1.0, math.pi / 2))

    def aten_log1p(self, x: Value) -> Value:
        return self.apply("log", x.affine(1.0, 1.0))

    def aten_expm1(self, x: Value) -> Value:
        return self.apply("exp", x).affine(1.0, -1.0)

    def aten_tanh(self, x: Value) -> Value:
        return self.apply("sigmoid", x.affine(2.0)).affine(2.0, -1.0)

    def aten_erf(self, x: Value) -> Value:
        return self._builder.map(Map.NORMAL_CDF, x.affine(math.sqrt(2))).affine(2.0, -1.0)

    def aten_gelu(self, x: Value, approximate: str = "none") -> Value:
        return self._builder.map(Map.GELU_TANH if approximate == "tanh" else Map.GELU, x)

    def aten_softplus(self, x: Value, beta: float = 1, threshold: float = 20) -> Value:
        if threshold < 15:
            raise UntraceableError("has a softplus with a low threshold")
        return self._builder.map(Map.SOFTPLUS, x.affine(beta)).affine(1 / beta)

    def aten_log_sigmoid_forward(self, x: Value) -> Value:
        return self.aten_softplus(x, -1)

    def aten_relu(self, x: Value) -> Value:
        return self.apply("maximum", x, 0.0)

    def aten_leaky_relu(self, x: Value, negative_slope: Operand = 0.01) -> Value:
        slope = (
            negative_slope.shift
            if isinstance(negative_slope, Value) and negative_slope.is_constant()
            else negative_slope
        )
        if not isinstance(slope, Value) and np.all(slope <= 1):
            return self.apply("maximum", x, x.affine(slope))
        return self.aten_add(
            self.aten_relu(x), self.apply("mul", self.apply("minimum", x, 0.0), negative_slope)
        )

    aten__prelu_kernel = aten_leaky_relu

    def aten_elu(self, x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
        if input_scale <= 0:
            raise UntraceableError("has an ELU with a negative scale")
        return self._builder.map(Map.ELU, x.affine(input_scale), alpha * input_scale).affine(
            scale / input_scale
        )

    def aten_celu(self, x: Value, alpha: float = 1) -> Value:
        return self.aten_elu(x, alpha, 1, 1 / alpha)

    def aten_clamp(self, x: Value, min: Operand | None = None, max: Operand | None = None) -> Value:
        x = x if min is None else self.apply("maximum", x, min)
        return x if max is None else self.apply("minimum", x, max)

    def aten_hardtanh(self, x: Value, min_val: float = -1, max_val: float = 1) -> Value:
        return self.aten_clamp(x, min_val, max_val)

    def aten_hardsigmoid(self, x: Value) -> Value:
        return self.aten_clamp(x.affine(1 / 6, 0.5), 0.0, 1.0)

    def aten_hardswish(self, x: Value) -> Value:
        return self.apply("mul", x, self.aten_hardsigmoid(x))
