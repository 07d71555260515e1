"""Products, norms and sums as layers. Each rule has its operator's name and arguments."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.program import Builder, Combine, Map, Norm, Value
from .shadows import Shadows, UntraceableError


class Structured:
    def __init__(self, builder: Builder, shadows: Shadows) -> None:
        self._builder, self._shadows = builder, shadows

    def _whole(self, x: Tensor) -> Value:
        return self._shadows.value(x, x.shape)

    def _scaled(
        self, value: Value, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None
    ) -> Value:
        for function, operand in ((Combine.MULTIPLY, weight), (Combine.ADD, bias)):
            if operand is not None:
                value = self._builder.combine(function, value, self._shadows.value(operand, tuple(shape)))
        return value

    def _by_channel(self, value: Value, x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Value:
        axes = (-1, *[1] * (x.ndim - 2))
        return self._scaled(
            value, x.shape, *(None if part is None else part.view(axes) for part in (weight, bias))
        )

    def _check_groups(self, value: Value, group: int) -> None:
        if len(value.rows) % group:
            raise UntraceableError("mixes the rows of a batch")

    def aten_mm(self, x: Tensor, matrix: Tensor) -> Value:
        if self._shadows.knows(matrix):
            raise UntraceableError("has something that depends on x on the right of a matrix product")
        if matrix.layout != torch.strided:
            raise UntraceableError("multiplies by a sparse matrix")
        value, width, weight = self._whole(x), len(matrix), matrix.detach().T.cpu()
        self._check_groups(value, width)
        parts = (value.at(slice(first, first + width)) for first in range(0, len(value.rows), width))
        return Value.joined([self._builder.linear(part, weight) for part in parts])

    def aten_bmm(self, x: Tensor, matrices: Tensor) -> Value:
        if len(matrices) > 1 and (self._shadows.knows(matrices) or not (matrices == matrices[0]).all()):
            raise UntraceableError("multiplies batches of matrices")
        return self.aten_mm(x, matrices[0])

    def aten_addmm(self, bias: Tensor, x: Tensor, matrix: Tensor, beta: float = 1, alpha: float = 1) -> Value:
        added = self._shadows.value(bias, (len(x), matrix.shape[1])).affine(beta)
        return self._builder.combine(Combine.ADD, self.aten_mm(x, matrix).affine(alpha), added)

    def _norm(self, function: Norm, x: Tensor, group: int, eps: float) -> Value:
        self._check_groups(value := self._whole(x), group)
        return self._builder.norm(function, value, group, eps)

    def aten_native_layer_norm(
        self, x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, eps: float
    ) -> Value:
        return self._scaled(self._norm(Norm.CENTRED, x, math.prod(shape), eps), x.shape, weight, bias)

    def aten__fused_rms_norm(
        self, x: Tensor, shape: list[int], weight: Tensor | None, eps: float | None
    ) -> Value:
        normed = self._norm(Norm.RMS, x, math.prod(shape), torch.finfo(x.dtype).eps if eps is None else eps)
        return self._scaled(normed, x.shape, weight, None)

    def aten_native_group_norm(
        self,
        x: Tensor,
        weight: Tensor | None,
        bias: Tensor | None,
        _: int,
        channels: int,
        cells: int,
        groups: int,
        eps: float,
    ) -> Value:
        return self._by_channel(self._norm(Norm.CENTRED, x, channels * cells // groups, eps), x, weight, bias)

    def aten_native_batch_norm(
        self,
        x: Tensor,
        weight: Tensor | None,
        bias: Tensor | None,
        mean: Tensor,
        variance: Tensor,
        training: bool,
        _: float,
        eps: float,
    ) -> Value:
        if training:
            raise UntraceableError("has a batch norm that uses the batch's own statistics")
        gain = (variance + eps).rsqrt()
        return self._by_channel(self._by_channel(self._whole(x), x, gain, -mean * gain), x, weight, bias)

    def aten_glu(self, x: Tensor, dim: int = -1) -> Value:
        value, opening = map(self._whole, x.chunk(2, dim))
        return self._builder.combine(Combine.MULTIPLY, value, self._builder.map(Map.SIGMOID, opening))

    def _grouped(self, x: Tensor, dim: Sequence[int] | None) -> tuple[Value, int]:
        """`x` with the axes `dim` moved to the end, and how many features those hold."""
        axes = list(dim or range(x.ndim))
        value, group = (
            self._whole(x.movedim(axes, list(range(-len(axes), 0)))),
            math.prod(x.shape[axis] for axis in axes),
        )
        self._check_groups(value, group)
        return value, group

    def aten_sum(
        self, x: Tensor, dim: list[int] | None = None, keepdim: bool = False, dtype: object = None
    ) -> Value:
        return self._builder.sum(*self._grouped(x, dim))

    def aten_mean(
        self, x: Tensor, dim: list[int] | None = None, keepdim: bool = False, dtype: object = None
    ) -> Value:
        value, group = self._grouped(x, dim)
        return self._builder.sum(value, group).affine(1 / group)

    def _sum_of_squares(self, value: Value, group: int) -> Value:
        return self._builder.sum(self._builder.combine(Combine.MULTIPLY, value, value), group)

    def aten_var(
        self, x: Tensor, dim: list[int] | None = None, correction: float | None = None, keepdim: bool = False
    ) -> Value:
        value, group = self._grouped(x, dim)
        means = self._builder.sum(value, group).at(np.arange(len(value.rows)) // group)
        centred = self._builder.combine(Combine.ADD, value, means.affine(-1 / group))
        return self._sum_of_squares(centred, group).affine(
            1 / (group - (1 if correction is None else correction))
        )

    def aten_std(
        self, x: Tensor, dim: list[int] | None = None, correction: float | None = None, keepdim: bool = False
    ) -> Value:
        return self._builder.map(Map.SQRT, self.aten_var(x, dim, correction))

    def aten_linalg_vector_norm(
        self,
        x: Tensor,
        ord: float = 2,
        dim: list[int] | None = None,
        keepdim: bool = False,
        dtype: object = None,
    ) -> Value:
        if ord != 2:
            raise UntraceableError("takes a norm other than the Euclidean")
        return self._builder.map(Map.SQRT, self._sum_of_squares(*self._grouped(x, dim)))
