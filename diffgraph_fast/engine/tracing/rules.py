"""What the rules for operators share. A rule has its operator's name, after ``aten_``, and its arguments."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ...kernels.program import Kind
from .codes import Codes, UntraceableError
from .elementwise import Elementwise
from .shadows import CONSTANT, MIXES_ROWS, Place, Shadows

# The codes of one row of an operator's result, and where that result has the batch.
Traced = tuple[Codes, Place]


class Rules:
    def __init__(self, shadows: Shadows, kinds: Collection[Kind]) -> None:
        self._kinds = kinds
        self._shadows, self._book, self._builder = shadows, shadows.book, shadows.book.builder
        self._elementwise = Elementwise(self._builder)

    def _read(self, x: Tensor, within: Sequence[int] = ()) -> Traced:
        """For an operator that works `within` these axes, which therefore must not hold the batch."""
        place = self._shadows.place(x)
        if place.axis in [axis % x.ndim for axis in within]:
            raise UntraceableError(MIXES_ROWS)
        return self._shadows.read(x, place), place

    def _apply(self, name: str, *operands: Codes) -> Codes:
        """An elementwise operator, with broadcasting."""
        arrays = np.broadcast_arrays(*operands)
        frame, values = self._book.values(arrays)
        return self._book.codes(self._elementwise.apply(name, *values), frame, arrays[0].shape)

    def _scaled(
        self, traced: Traced, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None
    ) -> Traced:
        """`shape` is that of the whole result."""
        codes, place = traced
        for name, operand in (("mul", weight), ("add", bias)):
            if operand is not None:
                codes = self._apply(name, codes, self._shadows.read(operand, place, shape))
        return codes, place

    def _by_channel(self, traced: Traced, shape: Sequence[int], *terms: Tensor | None) -> Traced:
        weight, bias = (None if part is None else part.view(-1, *[1] * (len(shape) - 2)) for part in terms)
        return self._scaled(traced, shape, weight, bias)

    def elementwise(self, name: str, args: Any, kwargs: Any) -> Traced:
        if not self._elementwise.covers(name):
            raise UntraceableError("uses an operation that the kernels lack")
        shadows, places = self._shadows, [n for n, arg in enumerate(args) if not n or isinstance(arg, Tensor)]
        shape = np.broadcast_shapes(*(arg.shape for arg in args if isinstance(arg, Tensor)))
        place = shadows.place(next(filter(shadows.knows, [*args, *kwargs.values()])), shape)
        operands = [shadows.read(args[number], place, shape) for number in places]
        frame, values = self._book.values(operands)
        known = dict(zip(places, values, strict=True))
        result = self._elementwise.apply(name, *(known.get(n, arg) for n, arg in enumerate(args)), **kwargs)
        grid = self._book.of_value(result)
        # Features that were constant stay so, and a linear layer then leaves them out.
        grid[sum(value.live() for value in values) == 0] = CONSTANT
        return frame.laid_out(grid, operands[0].shape), place
