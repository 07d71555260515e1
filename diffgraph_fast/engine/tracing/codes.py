"""Says with one integer what an element of a tensor is, and turns arrays of those into `Value`s and back.

A code holds a row of the workspace and, above that, a term: the number of an entry in a table of scales and
shifts. Two layers never share a term. So along an axis where the term stays the same and the row moves in
even steps, the elements are one feature at several cells.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.builder import Builder
from ...kernels.program import Map, Value

Codes = NDArray[np.int64]
_ROW_BITS, CODE_BITS = 31, 56
_ROWS, _MOST_ELEMENTS = (1 << _ROW_BITS) - 1, 2**24


class UntraceableError(Exception):
    """Says what a model does that no layer can."""


class Frame(NamedTuple):
    """The axes that count a `Value`'s features, and those that count its cells, outermost first."""

    features: Sequence[int]
    cells: Sequence[int] = ()

    def grid(self, codes: Codes) -> Codes:
        """(features, cells)."""
        cells = math.prod(codes.shape[axis] for axis in self.cells)
        return codes.transpose(*self.features, *self.cells).reshape(-1, cells)

    def laid_out(self, grid: Codes, shape: Sequence[int]) -> Codes:
        order = [*self.features, *self.cells]
        return grid.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


class Codebook:
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._terms, self._count = np.empty((2, builder.variants, 1024)), 0

    def _new_terms(self, scale: NDArray | float, shift: NDArray) -> Codes:
        first, self._count = self._count, self._count + shift.shape[1]
        if self._count >> (CODE_BITS - _ROW_BITS):
            raise UntraceableError("is too large to trace")
        if self._count > self._terms.shape[2]:
            self._terms = np.pad(self._terms, [(0, 0), (0, 0), (0, self._count)])
        self._terms[0, :, first : self._count], self._terms[1, :, first : self._count] = scale, shift
        return np.arange(first, self._count) << _ROW_BITS

    def of_numbers(self, numbers: NDArray) -> Codes:
        """For constants, (variants, *shape). Equal slices share their terms."""
        shape = numbers.shape[1:]
        for axis in range(1, numbers.ndim):
            first = numbers[(*[slice(None)] * axis, slice(1))]
            if not numbers.strides[axis] or (numbers == first).all():
                numbers = first
        terms = self._new_terms(0.0, numbers.reshape(len(numbers), -1))
        return np.broadcast_to(terms.reshape(numbers.shape[1:]), shape)

    def of_value(self, value: Value) -> Codes:
        """(features, cells)."""
        live = value.live()
        rows, steps = value.rows * live, value.steps * live
        if len(rows) * value.cells > _MOST_ELEMENTS or rows.max() + steps.max() * value.cells > _ROWS:
            raise UntraceableError("is too large to trace")
        traits = np.vstack([self.builder.owners(rows), value.scale, value.shift])
        is_new = np.append(True, (traits[:, 1:] != traits[:, :-1]).any(axis=0))
        terms = self._new_terms(value.scale[:, is_new], value.shift[:, is_new])[is_new.cumsum() - 1]
        return (terms + rows)[:, None] + steps[:, None] * np.arange(value.cells)

    def codes(self, value: Value, frame: Frame, shape: Sequence[int]) -> Codes:
        return frame.laid_out(self.of_value(value), shape)

    def value_if_regular(self, codes: Codes, frame: Frame) -> Value | None:
        grid = frame.grid(codes)
        first, gaps = grid[:, 0], np.diff(grid[:, :2], axis=1).sum(axis=1)
        if ((first ^ grid[:, -1]) >> _ROW_BITS).any() or (np.diff(grid, axis=1) != gaps[:, None]).any():
            return None
        scale, shift = self._terms[:, :, first >> _ROW_BITS]
        return Value(first & _ROWS, gaps, scale, shift, grid.shape[1])

    def value(self, codes: Codes, frame: Frame) -> Value:
        """Elements that do not fit the frame are copied into it, one by one."""
        if (value := self.value_if_regular(codes, frame)) is not None:
            return value
        elements = self.value(codes, Frame([*frame.cells, *frame.features]))
        cells = math.prod(codes.shape[axis] for axis in frame.cells)
        first = int(self.builder.map(Map.COPY, elements).rows[0])
        return Value.of_rows(first, codes.size // cells, self.builder.variants, cells)

    def values(self, operands: Sequence[Codes], inner: Sequence[int] = ()) -> tuple[Frame, list[Value]]:
        """Operands of one shape, in the frame with the most cells that keeps their order in memory.

        The `inner` axes are the last of the features.
        """
        shape, origin = operands[0].shape, (0,) * operands[0].ndim
        long = [axis for axis, size in enumerate(shape) if size > 1 and axis not in inner]
        # (operands, axes): how the code changes from the first element to the next.
        moves = np.array(
            [
                [codes[(*origin[:axis], 1, *origin[axis + 1 :])] - codes[origin] for axis in long]
                for codes in operands
            ],
            dtype=np.int64,
        )
        strides = np.abs(((moves + _ROWS // 2) & _ROWS) - _ROWS // 2)
        order = np.argsort(-strides[np.count_nonzero(strides, axis=1).argmax()], kind="stable")
        same_term = np.abs(moves).max(axis=0) <= _ROWS // 2
        cells = [long[place] for place in order[: None if inner else -1] if same_term[place]]
        outer = [axis for axis in range(len(shape)) if axis not in long and axis not in inner]
        outer += [long[place] for place in order]
        while True:
            frame = Frame([axis for axis in outer if axis not in cells] + list(inner), cells)
            found = [
                value for codes in operands if (value := self.value_if_regular(codes, frame)) is not None
            ]
            if len(found) == len(operands):
                return frame, found
            cells = cells[:-1]
