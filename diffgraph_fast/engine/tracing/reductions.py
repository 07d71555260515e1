"""Norms, sums and softmax as layers."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...kernels.program import Kind, Norm, Value
from .codes import Codes, Frame, UntraceableError
from .rules import Rules, Traced


class Reductions(Rules):
    def _along(self, codes: Codes, axes: Sequence[int], layer: Callable[[Value, int], Value]) -> Codes:
        """`layer` takes a value and the size of its groups. Axes that it reduces keep a length of one."""
        axes = sorted(axis % codes.ndim for axis in axes)
        frame, (value,) = self._book.values([codes], axes)
        result = layer(value, math.prod(codes.shape[axis] for axis in axes))
        reduced = axes if len(result.rows) < len(value.rows) else []
        shape = [1 if axis in reduced else length for axis, length in enumerate(codes.shape)]
        return self._book.codes(result, frame, shape)

    def _norm(self, function: Norm, x: Tensor, axes: Sequence[int], eps: float) -> Traced:
        codes, place = self._read(x, axes)
        return self._along(codes, axes, partial(self._builder.norm, function, eps=eps)), place

    def aten_native_layer_norm(
        self, x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, eps: float
    ) -> Traced:
        return self._scaled(self._norm(Norm.CENTRED, x, range(-len(shape), 0), eps), x.shape, weight, bias)

    def aten__fused_rms_norm(
        self, x: Tensor, shape: list[int], weight: Tensor | None, eps: float | None
    ) -> Traced:
        eps = torch.finfo(x.dtype).eps if eps is None else eps
        return self._scaled(self._norm(Norm.RMS, x, range(-len(shape), 0), eps), x.shape, weight, None)

    def _group_norm(self, traced: Traced, group: int, eps: float) -> Traced:
        (codes, place), frame = traced, Frame([0, 1], range(2, traced[0].ndim))
        if Kind.GROUP_NORM not in self._kinds:  # a plain norm then, with each cell's features as its own
            groups = codes.reshape(len(codes), codes.shape[1] // group, -1)
            normed_groups = self._along(groups, [2], partial(self._builder.norm, Norm.CENTRED, eps=eps))
            return normed_groups.reshape(codes.shape), place
        normed = self._builder.group_norm(self._book.value(codes, frame), group, eps)
        return self._book.codes(normed, frame, codes.shape), place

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
    ) -> Traced:
        normed = self._group_norm(self._read(x, range(1, x.ndim)), channels // groups, eps)
        return self._by_channel(normed, x.shape, weight, bias)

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
    ) -> Traced:
        if not training:
            gain = (variance + eps).rsqrt()
            normed = self._by_channel(self._read(x), x.shape, gain, -mean * gain)
        elif len(x) == 1:  # instance norm, which puts the batch among the channels
            normed = self._group_norm(self._read(x, range(2, x.ndim)), 1, eps)
        else:
            normed = self._norm(Norm.CENTRED, x, [0, *range(2, x.ndim)], eps)
        return self._by_channel(normed, x.shape, weight, bias)

    def _softmax(self, codes: Codes, axis: int) -> Codes:
        return self._along(codes, [axis], self._builder.softmax)

    def aten__softmax(self, x: Tensor, dim: int, _: object = None) -> Traced:
        codes, place = self._read(x, [dim])
        return self._softmax(codes, dim), place

    aten__safe_softmax = aten__softmax

    def aten_glu(self, x: Tensor, dim: int = -1) -> Traced:
        codes, place = self._read(x, [dim])
        value, opening = np.split(codes, 2, dim)
        return self._apply("mul", value, self._apply("sigmoid", opening)), place

    def _total(
        self, codes: Codes, axes: Sequence[int], divisor: Callable[[int], float] = lambda _: 1
    ) -> Codes:
        return self._along(codes, axes, lambda value, n: self._builder.sum(value, n).affine(1 / divisor(n)))

    def aten_sum(
        self, x: Tensor, dim: list[int] | None = None, keepdim: bool = False, dtype: object = None
    ) -> Traced:
        codes, place = self._read(x, axes := dim or range(x.ndim))
        return self._total(codes, axes), place

    def aten_mean(
        self, x: Tensor, dim: list[int] | None = None, keepdim: bool = False, dtype: object = None
    ) -> Traced:
        codes, place = self._read(x, axes := dim or range(x.ndim))
        return self._total(codes, axes, float), place

    def aten_amax(self, x: Tensor, dim: list[int] | None = None, keepdim: bool = False) -> Traced:
        codes, place = self._read(x, axes := dim or range(x.ndim))
        for axis in axes:
            while (length := codes.shape[axis]) > 1:
                halves = (
                    codes.take(np.arange((length + 1) // 2) + first, axis) for first in (0, length // 2)
                )
                codes = self._apply("maximum", *halves)
        return codes, place

    def aten_var(
        self, x: Tensor, dim: list[int] | None = None, correction: float | None = None, keepdim: bool = False
    ) -> Traced:
        codes, place = self._read(x, axes := dim or range(x.ndim))
        centred, lost = (
            self._apply("sub", codes, self._total(codes, axes, float)),
            1 if correction is None else correction,
        )
        return self._total(self._apply("mul", centred, centred), axes, lambda count: count - lost), place

    def aten_std(
        self, x: Tensor, dim: list[int] | None = None, correction: float | None = None, keepdim: bool = False
    ) -> Traced:
        codes, place = self.aten_var(x, dim, correction)
        return self._apply("sqrt", codes), place

    def aten_linalg_vector_norm(
        self,
        x: Tensor,
        ord: float = 2,
        dim: list[int] | None = None,
        keepdim: bool = False,
        dtype: object = None,
    ) -> Traced:
        if ord != 2:
            raise UntraceableError("takes a norm other than the Euclidean")
        codes, place = self._read(x, axes := dim or range(x.ndim))
        return self._apply("sqrt", self._total(self._apply("mul", codes, codes), axes)), place
