"""Matrix products and attention as layers."""

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.program import Value
from .codes import Codes, Frame, UntraceableError
from .reductions import Reductions
from .rules import Traced
from .shadows import Place

_BY_LINE, _BY_TERM = Frame([0, 2], [1]), Frame([0, 1], [2])


class Products(Reductions):
    def _linear(self, x: Tensor, axis: int, weight: Tensor) -> Traced:
        """`weight`, (outputs, inputs), applied along an axis."""
        if weight.layout != torch.strided:
            raise UntraceableError("multiplies by a sparse matrix")
        (codes, place), axis = self._read(x, [axis]), axis % x.ndim
        frame = Frame([axis], [other for other in range(x.ndim) if other != axis])
        result = self._builder.linear(self._book.value(codes, frame), weight.detach().cpu())
        return self._book.codes(
            result, frame, [*codes.shape[:axis], len(weight), *codes.shape[axis + 1 :]]
        ), place

    def aten_mm(self, left: Tensor, right: Tensor) -> Traced:
        if not self._shadows.knows(right):
            return self._linear(left, -1, right.T)
        if self._shadows.knows(left):
            raise UntraceableError("multiplies two matrices that hold the whole batch")
        return self._linear(right, 0, left)

    def aten_addmm(
        self, bias: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1
    ) -> Traced:
        return self._added(self.aten_mm(left, right), (len(left), right.shape[1]), bias, beta, alpha)

    def _added(
        self, traced: Traced, shape: tuple[int, ...], bias: Tensor, beta: float, alpha: float
    ) -> Traced:
        codes, place = traced
        codes = codes if alpha == 1 else self._times(codes, alpha)
        # With a beta of zero, the bias may hold anything.
        if beta:
            added = self._shadows.read(bias, place, shape)
            codes = self._apply("add", codes, added if beta == 1 else self._times(added, beta))
        return codes, place

    def _times(self, codes: Codes, number: float) -> Codes:
        return self._apply("mul", codes, self._book.of_numbers(np.full((self._builder.variants, 1), number)))

    def aten_bmm(self, left: Tensor, right: Tensor) -> Traced:
        for x, matrices, axis in ((left, right.mT, -1), (right, left, -2)):
            if not self._shadows.knows(matrices) and (matrices == matrices[0]).all():
                return self._linear(x, axis, matrices[0])
        place = self._read(left if self._shadows.knows(left) else right, [1, 2])[1]
        return self._product(self._shadows.read(left, place), self._shadows.read(right, place)), place

    def aten_baddbmm(
        self, bias: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1
    ) -> Traced:
        return self._added(self.aten_bmm(left, right), (*left.shape[:2], right.shape[2]), bias, beta, alpha)

    def _factor(self, codes: Codes) -> tuple[Value, bool]:
        """Of matrices, (n, lines, terms), and whether its cells are the terms."""
        for frame in (_BY_LINE, _BY_TERM):
            if (value := self._book.value_if_regular(codes, frame)) is not None:
                return value, frame is _BY_TERM
        return self._book.value(codes, _BY_LINE), False

    def _product(self, left: Codes, right: Codes) -> Codes:
        right, shape = right.swapaxes(1, 2), (*left.shape[:2], right.shape[2])
        (rows, rows_sum_cells), (columns, columns_sum_cells) = self._factor(left), self._factor(right)
        # The weights of attention may be either factor.
        for weights, sums_cells, values, order in (
            (rows, rows_sum_cells, right, (0, 1, 2)),
            (columns, columns_sum_cells, left, (0, 2, 1)),
        ):
            by_key = None if sums_cells else self._book.value_if_regular(values, _BY_TERM)
            if by_key and (result := self._builder.attention(weights, by_key, len(left))):
                return self._book.codes(result, _BY_LINE, [shape[axis] for axis in order]).transpose(order)
        result = self._builder.product(rows, columns, len(left), (rows_sum_cells, columns_sum_cells))
        return self._book.codes(result, _BY_LINE, shape)

    def aten__scaled_dot_product_flash_attention_for_cpu(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        dropout_p: float = 0.0,
        is_causal: bool = False,
        attn_mask: Tensor | None = None,
        scale: float | None = None,
    ) -> Traced:
        if dropout_p:
            raise UntraceableError("draws random numbers")
        place, heads = Place(), query.shape[1]
        queries, keys, values = (
            self._shadows.read(part, place)
            .repeat(heads // part.shape[1], axis=1)
            .reshape(-1, *part.shape[2:])
            for part in (query, key, value)
        )
        scores = self._product(queries, keys.swapaxes(1, 2))
        scores = self._times(scores, 1 / math.sqrt(query.shape[3]) if scale is None else scale)
        if is_causal:
            attn_mask = torch.full(scores.shape[1:], -math.inf).triu(1)
        if attn_mask is not None:
            mask = self._shadows.read(attn_mask, place, (*query.shape[:3], key.shape[2]))
            scores = self._apply("add", scores, mask.reshape(scores.shape))
        return self._product(self._softmax(scores, 2), values), place
