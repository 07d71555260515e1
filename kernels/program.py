"""A model as layers that the kernels can run, in a variant for each row of the batch that was traced."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Kind = IntEnum(
    "Kind",
    "LINEAR MAP COMBINE SUM NORM PAIRWISE SOFTMAX GROUP_NORM CONVOLUTION WINOGRAD POOL PRODUCT ATTENTION",
    start=0,
)
# What the layers of each kind can compute, as ``csrc/shared/api.h`` numbers them.
Map = IntEnum(
    "Map", "COPY EXP LOG SQRT SIN SIGMOID SILU SOFTPLUS MISH NORMAL_CDF GELU GELU_TANH ELU", start=0
)
Combine = IntEnum("Combine", "ADD MULTIPLY DIVIDE LARGER SMALLER", start=0)
Norm = IntEnum("Norm", "RMS CENTRED", start=0)
Convolution = IntEnum("Convolution", "DENSE DEPTHWISE", start=0)


class Value(NamedTuple):
    """Features, such as channels, at each of some `cells`, such as pixels or tokens.

    At a cell, a feature is ``scale * workspace[row + step * cell] + shift``. Layers read their inputs in this
    form, so picking, joining, scaling and shifting cost nothing. `rows` and `steps` are (n,), and `scale` and
    `shift` are (variants, n). A constant has a scale of zero.
    """

    rows: NDArray[np.int64]
    steps: NDArray[np.int64]
    scale: NDArray[np.float64]
    shift: NDArray[np.float64]
    cells: int

    @classmethod
    def of_rows(cls, first: int, size: int, variants: int, cells: int = 1) -> "Value":
        rows, steps = np.arange(first, first + size), np.full(size, size * (cells > 1))
        return cls(rows, steps, np.ones((variants, size)), np.zeros((variants, size)), cells)

    @classmethod
    def constant(cls, numbers: NDArray, cells: int) -> "Value":
        nowhere = np.zeros(numbers.shape[1], dtype=np.int64)
        return cls(nowhere, nowhere, np.zeros(numbers.shape), numbers.astype(np.float64), cells)

    def joined(self, other: "Value") -> "Value":
        rows, steps, scale, shift = (np.hstack(pair) for pair in zip(self[:4], other[:4], strict=True))
        return Value(rows, steps, scale, shift, self.cells)

    def affine(self, scale: NDArray | float, shift: NDArray | float = 0.0) -> "Value":
        return self._replace(scale=self.scale * scale, shift=self.shift * scale + shift)

    def at(self, places: NDArray | slice) -> "Value":
        scale, shift = self.scale[:, places], self.shift[:, places]
        return Value(self.rows[places], self.steps[places], scale, shift, self.cells)

    def live(self) -> NDArray[np.bool_]:
        """Which features depend on x."""
        return np.asarray(self.scale.any(axis=0))

    def is_constant(self) -> bool:
        return not self.scale.any()

    def is_plain(self) -> bool:
        return not (self.shift.any() or (self.scale != 1).any())

    def has_rows_of(self, other: "Value") -> bool:
        return np.array_equal(self.rows, other.rows) and np.array_equal(self.steps, other.steps)

    def equals(self, other: "Value") -> bool:
        same_terms = np.array_equal(self.scale, other.scale) and np.array_equal(self.shift, other.shift)
        return self.cells == other.cells and self.has_rows_of(other) and same_terms

    def is_run(self) -> bool:
        """Whether these are consecutive rows at each cell, with the same scale in every variant."""
        are_consecutive = (np.diff(self.rows) == 1).all() and (self.steps == self.steps[0]).all()
        return bool(are_consecutive and (self.scale == self.scale[0]).all())


class Layer(NamedTuple):
    """It writes `outputs` rows for each of its `cells`. ``csrc/cpu/layers`` explains the other fields."""

    kind: Kind
    function: int
    source: Value
    target: int
    outputs: int
    cells: int
    scratch: int = 0  # rows that it needs while it runs
    group: int = 1
    taps: int = 1
    constant: float = 0.0
    weight: Tensor | None = None  # (outputs, inputs), or several such matrices
    # A variant's weight, bias and index, of which any may be None.
    arrays: Callable[[int], tuple[Tensor | None, ...]] | None = None

    def size(self) -> int:
        return self.outputs * self.cells

    def multiply_adds(self) -> int:
        """Of its products, as it computes them."""
        if self.kind is Kind.PRODUCT:
            return self.size() * self.taps
        if self.kind is Kind.ATTENTION:
            return (len(self.source.rows) + self.outputs) // 2 * self.cells * self.taps
        uses = self.taps if self.kind is Kind.WINOGRAD else self.cells
        return 0 if self.weight is None else self.weight.numel() * uses


class Program(NamedTuple):
    """Layers that read rows [0, D), leave those as they are, and write their result to rows [D, 2 D)."""

    layers: list[Layer]
    scratch: int  # the first of the rows that all layers share as scratch
    rows: int
