"""Makes a program, a layer at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .placement import placed
from .program import Combine, Convolution, Kind, Layer, Map, Norm, Program, Value
from .windows import Axis, cells_under
from .winograd import tiled

# The blocks of ``csrc/cpu/layers/batched.h``.
_TERMS, _PACKED_ROWS, _TILE_COLUMNS = 64, 24, 4


class Builder:
    """Gives each layer rows of its own. `finished` then makes them share as few as they can."""

    def __init__(self, dim: int, variants: int) -> None:
        self.input, self.variants = Value.of_rows(0, dim, variants), variants
        self.layers: list[Layer] = []
        # A row is left out between layers, so that a run never spans two.
        self._next = dim + 1

    def _emit(self, kind: Kind, function: int, source: Value, outputs: int, **rest: Any) -> Value:
        layer = Layer(kind, function, source, self._next, outputs, rest.pop("cells", source.cells), **rest)
        self.layers.append(layer)
        self._next += layer.size() + 1
        return Value.of_rows(layer.target, outputs, self.variants, layer.cells)

    def owners(self, rows: NDArray[np.int64]) -> NDArray[np.intp]:
        """A number for the layer that writes each of these rows."""
        return np.searchsorted([layer.target for layer in self.layers], rows, "right")

    def map(self, function: Map, value: Value, constant: float = 0.0) -> Value:
        """`constant` is the alpha of ELU."""
        return self._emit(Kind.MAP, function, value, len(value.rows), constant=constant)

    def combine(self, function: Combine, left: Value, right: Value) -> Value:
        if function in (Combine.ADD, Combine.MULTIPLY) and left.is_constant():
            left, right = right, left
        if function is Combine.ADD and (right.is_constant() or left.has_rows_of(right)):
            return left._replace(scale=left.scale + right.scale, shift=left.shift + right.shift)
        if function in (Combine.MULTIPLY, Combine.DIVIDE) and right.is_constant():
            return left.affine(right.shift if function is Combine.MULTIPLY else 1 / right.shift)
        for gate, value in ((left, right), (right, left)):
            if function is Combine.MULTIPLY and self._is_gate(gate, value):
                return self.map(Map.SILU, value)
        return self._emit(Kind.COMBINE, function, left.joined(right), len(left.rows))

    def _is_gate(self, gate: Value, value: Value) -> bool:
        """Whether `gate` is the sigmoid of `value`, as in a SiLU that is written by hand."""
        layer = self._writer(gate)
        is_sigmoid = layer is not None and layer[:2] == (Kind.MAP, Map.SIGMOID) and gate.is_plain()
        return is_sigmoid and value.equals(layer.source)  # type: ignore[union-attr]

    def _writer(self, value: Value) -> Layer | None:
        """The layer whose rows, all of them and in order, are those of `value`."""
        size, first = len(value.rows), int(value.rows[0])
        if not value.has_rows_of(Value.of_rows(first, size, 1, value.cells)):
            return None
        whole = (
            layer for layer in self.layers if (layer.target, layer.size()) == (first, size * value.cells)
        )
        return next(whole, None)

    def sum(self, value: Value, group: int) -> Value:
        """Of each `group` consecutive features, as with `norm` and `softmax`."""
        return self._emit(Kind.SUM, 0, value, len(value.rows) // group, group=group)

    def norm(self, function: Norm, value: Value, group: int, eps: float) -> Value:
        return self._emit(Kind.NORM, function, value, len(value.rows), group=group, constant=eps)

    def softmax(self, value: Value, group: int) -> Value:
        return self._emit(Kind.SOFTMAX, 0, value, len(value.rows), group=group)

    def group_norm(self, value: Value, group: int, eps: float) -> Value:
        """Over each `group` consecutive features at all the cells."""
        if value.cells == 1:
            return self.norm(Norm.CENTRED, value, group, eps)
        size = len(value.rows)
        return self._emit(Kind.GROUP_NORM, 0, value, size, scratch=2 * size, group=group, constant=eps)

    def linear(self, value: Value, weight: Tensor) -> Value:
        """`weight` is (outputs, inputs), on the CPU. What is constant in `value` becomes a shift."""
        live = value.live()
        run = value.at(live)
        if live.any() and not run.is_run():
            run = self.map(Map.COPY, run)
        offsets = value.shift.copy()
        offsets[:, live] = run.shift
        shift = (
            (weight.new_tensor(offsets) @ weight.T).numpy()
            if offsets.any()
            else np.zeros((len(offsets), len(weight)))
        )
        if not live.any():
            return Value.constant(shift, value.cells)
        weight = (weight if live.all() else weight[:, live.tolist()]) * weight.new_tensor(run.scale[0])
        return self._emit(Kind.LINEAR, 0, run, len(weight), weight=weight).affine(1.0, shift)

    def convolution(self, value: Value, weight: Tensor, groups: int, axes: list[Axis]) -> Value:
        """`weight` is (outputs, inputs of a group, *taps), on the CPU."""
        images = value.cells // math.prod(axis.inputs for axis in axes)
        cells, (outputs, depth) = cells_under(axes, images), weight.shape[:2]
        if groups == 1 and np.array_equal(cells, np.arange(value.cells)[:, None]):
            return self.linear(value, weight.flatten(1))
        # Padding has no shift, so that cannot go into the bias.
        if not (value.is_run() and value.is_plain()):
            value = self.map(Map.COPY, value)
        if groups == 1 and (tiles := tiled(weight, axes, images, int((cells >= 0).sum()))):
            scratch, index = (
                (len(tiles.weight) + 3) * (max(outputs, depth) | 1),
                torch.from_numpy(tiles.cells),
            )
            sizes = {"cells": len(cells), "scratch": scratch, "taps": len(index)}
            arrays = _fixed(None, None, index)
            return self._emit(
                Kind.WINOGRAD, tiles.side, value, outputs, weight=tiles.weight, arrays=arrays, **sizes
            )
        function, matrices = (
            (Convolution.DEPTHWISE, 1) if outputs * depth == groups else (Convolution.DENSE, groups)
        )
        weight = weight.movedim(1, -1).reshape(matrices, outputs // matrices, -1)
        sizes = {"cells": len(cells), "group": matrices, "taps": cells.shape[1]}
        arrays = _fixed(None, None, torch.from_numpy(cells))
        return self._emit(Kind.CONVOLUTION, function, value, outputs, weight=weight, arrays=arrays, **sizes)

    def pool(
        self, value: Value, cells: NDArray[np.int32], weights: NDArray[np.float32] | None = None
    ) -> Value:
        """The weighted sum, or else the largest, of each row of `cells`, in which -1 is no cell."""
        order = np.argsort(cells < 0, axis=1, kind="stable")
        tables = (
            None if t is None else torch.from_numpy(np.take_along_axis(t, order, 1)) for t in (weights, cells)
        )
        function, sizes = (
            Combine.LARGER if weights is None else Combine.ADD,
            {"cells": len(cells), "taps": cells.shape[1]},
        )
        return self._emit(Kind.POOL, function, value, len(value.rows), arrays=_fixed(None, *tables), **sizes)

    def product(self, left: Value, right: Value, matrices: int, sums_cells: tuple[bool, bool]) -> Value:
        """Of pairs of matrices. Each factor `sums_cells`, or else the consecutive features of one matrix.

        The result has a cell for each row of the left, and a feature for each matrix and column of the right.
        """
        (rows, terms), (columns, _) = (
            (len(value.rows) // matrices, value.cells)[:: 1 if over_cells else -1]
            for value, over_cells in zip((left, right), sums_cells, strict=True)
        )
        scratch = _TERMS * (_PACKED_ROWS + columns + _TILE_COLUMNS)
        sizes = {"cells": rows, "scratch": scratch, "group": matrices, "taps": terms}
        function = sums_cells[0] + 2 * sums_cells[1]
        return self._emit(Kind.PRODUCT, function, left.joined(right), matrices * columns, **sizes)

    def attention(self, weights: Value, values: Value, heads: int) -> Value | None:
        """The `product` that sums the cells of `values`, if `weights` are the softmax of a product.

        It never holds all the scores, which for an image are far larger than any cache.
        """
        softmax, keys = self._writer(weights), values.cells
        if not (softmax and softmax.kind is Kind.SOFTMAX and softmax.group == keys and weights.is_plain()):
            return None
        scores, scale = self._writer(softmax.source), softmax.source.scale[:, :1]
        if (
            scores is None
            or (scores.kind, scores.function, scores.group, scores.cells)
            != (Kind.PRODUCT, 0, heads, weights.cells)
            or (softmax.source.scale != scale).any()
            or softmax.source.shift.any()
        ):
            return None
        queries = scores.source.at(slice(heads * scores.taps)).affine(scale)
        source = queries.joined(scores.source.at(slice(heads * scores.taps, None))).joined(values)
        width = scores.taps + len(values.rows) // heads + _TILE_COLUMNS
        scratch = (_PACKED_ROWS + keys + _TILE_COLUMNS) * width + _PACKED_ROWS * _TERMS
        return self._emit(
            Kind.ATTENTION, 0, source, len(values.rows), scratch=scratch, group=heads, taps=keys
        )

    def pairwise(
        self, value: Value, terms: int, knee: float, arrays: Callable[[int], tuple[Tensor, Tensor, Tensor]]
    ) -> Value:
        """The gradient of a pairwise energy; ``csrc/cpu/layers/pairwise.h`` describes its `arrays`."""
        size = len(value.rows)
        return self._emit(Kind.PAIRWISE, 0, value, size, scratch=size * terms, constant=knee, arrays=arrays)

    def finished(self, output: Value) -> Program:
        """`output` has one cell."""
        dim, last = len(output.rows), self.layers[-1] if self.layers else None
        is_sum = last is not None and (last.kind, last.function, last.cells) == (Kind.COMBINE, Combine.ADD, 1)
        if last is not None and is_sum and np.array_equal(output.rows, last.target + np.arange(last.outputs)):
            # A last sum takes the output's scale and shift into its own operands.
            shifts = np.hstack([output.shift, np.zeros_like(output.shift)])
            self.layers[-1] = last._replace(source=last.source.affine(np.tile(output.scale, 2), shifts))
        else:
            self.map(Map.COPY, output)
        return placed(self.layers, dim)


def _fixed(*arrays: Tensor | None) -> Callable[[int], tuple[Tensor | None, ...]]:
    return lambda variant: arrays
