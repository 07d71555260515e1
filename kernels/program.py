"""A model as layers that the kernels can run, in a variant for each row of the batch that was traced."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Kind = IntEnum("Kind", "LINEAR MAP COMBINE SUM NORM PAIRWISE", start=0)
# What the layers of each kind can compute, as ``csrc/shared/api.h`` numbers them.
Map = IntEnum(
    "Map", "COPY EXP LOG SQRT SIN SIGMOID SILU SOFTPLUS MISH NORMAL_CDF GELU GELU_TANH ELU", start=0
)
Combine = IntEnum("Combine", "ADD MULTIPLY DIVIDE LARGER SMALLER", start=0)
Norm = IntEnum("Norm", "RMS CENTRED", start=0)

_OPERAND = np.dtype([("row", np.int32), ("scale", np.float32), ("shift", np.float32)])


class Value(NamedTuple):
    """Features, each ``scale * (a row of the workspace) + shift``.

    Layers read their inputs in this form, so picking, joining, scaling and shifting cost nothing.
    `rows` is (n,), and the other two are (variants, n). A constant has a scale of zero.
    """

    rows: NDArray[np.int64]
    scale: NDArray[np.float64]
    shift: NDArray[np.float64]

    @classmethod
    def of_rows(cls, first: int, size: int, variants: int) -> "Value":
        return cls(np.arange(first, first + size), np.ones((variants, size)), np.zeros((variants, size)))

    @classmethod
    def constant(cls, numbers: NDArray) -> "Value":
        return cls(
            np.zeros(numbers.shape[1], dtype=np.int64), np.zeros(numbers.shape), numbers.astype(np.float64)
        )

    @classmethod
    def joined(cls, parts: list["Value"]) -> "Value":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def affine(self, scale: NDArray | float, shift: NDArray | float = 0.0) -> "Value":
        return Value(self.rows, self.scale * scale, self.shift * scale + shift)

    def at(self, places: NDArray | slice) -> "Value":
        return Value(self.rows[places], self.scale[:, places], self.shift[:, places])

    def live(self) -> NDArray[np.bool_]:
        """Which features depend on x."""
        return np.asarray(self.scale.any(axis=0))

    def is_constant(self) -> bool:
        return not self.scale.any()

    def is_run(self) -> bool:
        """Whether these are consecutive rows, with the same scale in every variant."""
        return bool((self.scale == self.scale[0]).all() and (np.diff(self.rows) == 1).all())


class Layer(NamedTuple):
    kind: Kind
    function: int
    source: Value
    target: int
    outputs: int
    scratch: int = 0  # rows that it needs after its outputs
    group: int = 0
    constant: float = 0.0
    weight: Tensor | None = None
    # A variant's weights, bias and indices, for a pairwise energy.
    arrays: Callable[[int], tuple[Tensor, Tensor, Tensor]] | None = None

    def operands(self) -> NDArray:
        """`source` as (variants, n) of ``DgOperand``."""
        packed = np.empty(self.source.scale.shape, dtype=_OPERAND)
        packed["row"], packed["scale"], packed["shift"] = self.source
        return packed


class Program(NamedTuple):
    """Layers that read rows [0, D), leave those as they are, and write their result to rows [D, 2 D)."""

    layers: list[Layer]
    rows: int


class Builder:
    """Gives each layer rows of its own. `finished` then makes them share as few as they can."""

    def __init__(self, dim: int, variants: int) -> None:
        self.input = Value.of_rows(0, dim, variants)
        self._layers: list[Layer] = []
        # A row is left out between layers, so that a run never spans two.
        self._next = dim + 1

    def _emit(self, kind: Kind, function: int, source: Value, outputs: int, **rest: object) -> Value:
        self._layers.append(Layer(kind, function, source, self._next, outputs, **rest))  # type: ignore[arg-type]
        self._next += outputs + 1
        return Value.of_rows(self._layers[-1].target, outputs, len(source.scale))

    def map(self, function: Map, value: Value, constant: float = 0.0) -> Value:
        """`constant` is the alpha of ELU."""
        return self._emit(Kind.MAP, function, value, len(value.rows), constant=constant)

    def combine(self, function: Combine, left: Value, right: Value) -> Value:
        if function in (Combine.ADD, Combine.MULTIPLY) and left.is_constant():
            left, right = right, left
        if function is Combine.ADD and (right.is_constant() or np.array_equal(left.rows, right.rows)):
            return Value(left.rows, left.scale + right.scale, left.shift + right.shift)
        if function in (Combine.MULTIPLY, Combine.DIVIDE) and right.is_constant():
            return left.affine(right.shift if function is Combine.MULTIPLY else 1 / right.shift)
        return self._emit(Kind.COMBINE, function, Value.joined([left, right]), len(left.rows))

    def sum(self, value: Value, group: int) -> Value:
        """Of each `group` consecutive features."""
        return self._emit(Kind.SUM, 0, value, len(value.rows) // group, group=group)

    def norm(self, function: Norm, value: Value, group: int, eps: float) -> Value:
        return self._emit(Kind.NORM, function, value, len(value.rows), group=group, constant=eps)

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
            return Value.constant(shift)
        weight = (weight if live.all() else weight[:, live.tolist()]) * weight.new_tensor(run.scale[0])
        return self._emit(Kind.LINEAR, 0, run, len(weight), weight=weight).affine(1.0, shift)

    def pairwise(
        self, value: Value, terms: int, knee: float, arrays: Callable[[int], tuple[Tensor, Tensor, Tensor]]
    ) -> Value:
        """The gradient of a pairwise energy; ``csrc/cpu/layers.h`` gives the layout of its `arrays`."""
        size = len(value.rows)
        return self._emit(Kind.PAIRWISE, 0, value, size, scratch=size * terms, constant=knee, arrays=arrays)

    def finished(self, output: Value) -> Program:
        dim, last = len(output.rows), self._layers[-1] if self._layers else None
        is_sum = last is not None and (last.kind, last.function) == (Kind.COMBINE, Combine.ADD)
        if last is not None and is_sum and np.array_equal(output.rows, last.target + np.arange(last.outputs)):
            # A last sum takes the output's scale and shift into its own operands.
            shifts = np.hstack([output.shift, np.zeros_like(output.shift)])
            self._layers[-1] = last._replace(source=last.source.affine(np.tile(output.scale, 2), shifts))
        else:
            self.map(Map.COPY, output)
        return _packed(self._layers, dim, self._next)


def _can_overwrite(layer: Layer, earlier: Layer) -> bool:
    """Whether each row of `layer` reads no row of `earlier` but the one in its own place."""
    if layer.kind not in (Kind.MAP, Kind.COMBINE, Kind.NORM) or layer.outputs != earlier.outputs:
        return False
    places = layer.source.rows - earlier.target
    inside = (places >= 0) & (places < earlier.outputs)
    return bool((places == np.arange(len(places)) % layer.outputs)[inside].all())


def _packed(layers: list[Layer], dim: int, rows: int) -> Program:
    """Leave out the layers that nothing reads, and put each of the rest in the first rows that are free."""
    owners = np.full(rows, -1)
    for number, layer in enumerate(layers):
        owners[layer.target : layer.target + layer.outputs] = number
    last_read = {len(layers) - 1: len(layers)}
    for number in reversed(range(len(layers))):
        if number in last_read:
            source = layers[number].source
            for owner in np.flatnonzero(np.bincount(owners[source.rows[source.live()]] + 1)) - 1:
                last_read.setdefault(int(owner), number)
    places, needed, packed = np.arange(rows), 2 * dim, []
    held: list[tuple[int, int, int]] = []  # first row, end, and the last layer to read them
    for number, layer in enumerate(layers):
        if number not in last_read:
            continue
        held, first = sorted(block for block in held if block[2] >= number), 2 * dim
        for start, end, _ in held:
            if first + layer.outputs + layer.scratch <= start:
                break
            first = end
        for owner in np.unique(owners[layer.source.rows[:: layer.outputs]]):
            if owner >= 0 and last_read.get(owner) == number and _can_overwrite(layer, layers[owner]):
                first = int(places[layers[owner].target])
        first = dim if number == len(layers) - 1 else first
        held.append((first, first + layer.outputs, last_read[number]))
        needed = max(needed, first + layer.outputs + layer.scratch)
        places[layer.target : layer.target + layer.outputs] = np.arange(first, first + layer.outputs)
        source = layer.source._replace(rows=places[layer.source.rows] * layer.source.live())
        packed.append(layer._replace(source=source, target=first))
    return Program(packed, needed)
