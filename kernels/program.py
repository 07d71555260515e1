"""Describes a table model at one noise level as layers that the C++ kernels can run."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor


class Kind(IntEnum):
    """The operations of ``csrc/cpu/layers.h``."""

    LINEAR = 0
    NORM = 1
    GATE = 2
    AFFINE = 3
    PAIRWISE = 4


class Rows(NamedTuple):
    """A run of features in the workspace."""

    first: int
    size: int


class Layer(NamedTuple):
    kind: Kind
    source: Rows
    target: Rows
    accumulate: bool = False
    constant: float = 0.0
    weight: Tensor | None = None
    bias: Tensor | None = None
    indices: Tensor | None = None


class Program:
    """Layers that turn `input` into `output`. They must leave `input` as it is."""

    def __init__(self, dim: int) -> None:
        self.rows = 0
        self.layers: list[Layer] = []
        self.input = self.allocate(dim)
        self.output = self.allocate(dim)

    def allocate(self, size: int) -> Rows:
        self.rows += size
        return Rows(self.rows - size, size)

    def linear(self, source: Rows, target: Rows, weight: Tensor, bias: Tensor, add: bool = False) -> None:
        """`weight` is (outputs, inputs). Pass the same tensor at every level and it is packed once."""
        self.layers.append(Layer(Kind.LINEAR, source, target, add, weight=weight, bias=bias))

    def norm(self, source: Rows, target: Rows, gain: Tensor, bias: Tensor, slope: float) -> None:
        """LayerNorm with eps 1e-5, then LeakyReLU with a `slope` between 0 and 1."""
        self.layers.append(Layer(Kind.NORM, source, target, constant=slope, weight=gain, bias=bias))

    def gate(self, source: Rows, target: Rows) -> None:
        """The first half of `source` times SiLU of its second half."""
        self.layers.append(Layer(Kind.GATE, source, target))

    def affine(
        self,
        source: Rows,
        target: Rows,
        scale: Tensor,
        shift: Tensor,
        add: bool = False,
        picks: Tensor | None = None,
    ) -> None:
        """Each target row from the same row of `source`, or from the one that `picks` names."""
        self.layers.append(Layer(Kind.AFFINE, source, target, add, weight=scale, bias=shift, indices=picks))

    def pairwise(self, source: Rows, blocks: Tensor, unary: Tensor, indices: Tensor, knee: float) -> Rows:
        """The gradient of a pairwise energy; ``csrc/cpu/layers.h`` gives the layout of `indices`."""
        target = self.allocate(source.size)
        self.allocate(source.size * blocks.shape[-1])
        self.layers.append(Layer(Kind.PAIRWISE, source, target, False, knee, blocks, unary, indices))
        return target
