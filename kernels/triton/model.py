"""Turns traced programs into tables on the device, and launches the kernels that read them.

An op is eight integers: kind, function, target row, outputs, group, inputs, and its places in `indices` and
in `numbers`. The first holds its operands' rows, and the second its constant and its operands' scales and
shifts. A pairwise energy's arrays follow those. A step is an op whose function is its number, and has a row
of `steps`: a, b, c, d, and the points' share of x after it.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ..interface import FusedModel, NoiseKey, Step
from ..program import Combine, Kind, Layer, Program, Value
from ..tiled import ceil_div
from .layers import KINDS, STEP, run_layers
from .resident import resident_trajectories

# Each thread holds four elements of a tile, which are one Philox call.
_RESIDENT_TILES = ({"LANES": 16, "COLUMNS": 32, "num_warps": 4}, {"LANES": 8, "COLUMNS": 128, "num_warps": 8})
_LANES, _FEATURES = 32, 16


class _Op(NamedTuple):
    fields: tuple[int, ...]
    weight: Tensor | None = None  # of a linear layer, which reads the rows from `first_input` on
    first_input: int = 0


class _Pool:
    """A flat array on the device, which grows."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._parts, self._size = [torch.zeros(1, dtype=dtype, device=device)], 1

    def append(self, *given: Tensor | None) -> int:
        start, arrays = self._size, [array for array in given if array is not None]
        self._parts += [array.flatten().to(self._parts[0]) for array in arrays]
        self._size += sum(array.numel() for array in arrays)
        return start

    def whole(self) -> Tensor:
        if len(self._parts) > 1:
            self._parts = [torch.cat(self._parts)]
        return self._parts[0]


def _is_plain_energy(layers: list[Layer]) -> bool:
    """Whether the output is a sum of x and its energy's gradient, column by column."""
    if [(layer.kind, layer.function) for layer in layers] != [
        (Kind.PAIRWISE, 0),
        (Kind.COMBINE, Combine.ADD),
    ]:
        return False
    energy, total = layers
    columns = np.arange(total.outputs)
    return np.array_equal(energy.source.rows, columns) and np.array_equal(
        total.source.rows, np.append(columns, energy.target + columns)
    )


def _without_cells(layer: Layer) -> list[Layer]:
    """The same as layers of one cell, which is all that the kernels know."""
    source, halves = layer.source, 1 + (layer.kind is Kind.COMBINE)
    rows = source.rows + source.steps * np.arange(layer.cells)[:, None]
    if layer.kind is Kind.LINEAR:
        return [
            layer._replace(
                source=source._replace(rows=own), target=layer.target + cell * layer.outputs, cells=1
            )
            for cell, own in enumerate(rows)
        ]
    features, rows = (
        np.broadcast_to(table, rows.shape).reshape(layer.cells, halves, -1).swapaxes(0, 1).flatten()
        for table in (np.arange(len(source.rows)), rows)
    )
    source = Value(rows, 0 * rows, source.scale[:, features], source.shift[:, features], 1)
    return [layer._replace(source=source, outputs=layer.size(), cells=1)]


class TritonModel(FusedModel):
    kinds = frozenset(KINDS)

    def __init__(self, launch: Callable[..., None], device: torch.device) -> None:
        self._launch, self._device = launch, device
        self._indices, self._numbers = _Pool(torch.int32, device), _Pool(torch.float32, device)
        self._ops: dict[int, list[_Op]] = {}
        self._tables: dict[object, tuple[list[_Op], Tensor, Tensor]] = {}
        self._rows = 0
        # Triton has had a gather within a tile since 3.3.
        self._resident = hasattr(tl, "gather")

    def add(self, program: Program, levels: Sequence[int], conditions: Sequence[int] | None = None) -> None:
        layers = [part for layer in program.layers for part in _without_cells(layer)]
        by_layer = [self._variants(layer, len(levels)) for layer in layers]
        self._ops.update(zip(levels, map(list, zip(*by_layer, strict=True)), strict=True))
        self._tables.clear()
        self._rows = max(self._rows, program.scratch)
        self._resident &= _is_plain_energy(layers)
        self._resident &= layers[-1].outputs <= _RESIDENT_TILES[-1]["COLUMNS"]
        self.row_bytes = 0 if self._resident else 4 * self._rows

    def _variants(self, layer: Layer, count: int) -> list[_Op]:
        rows, _, scale, shift, _ = layer.source
        fields = (layer.kind, layer.function, layer.target, layer.outputs, layer.group, len(rows))
        if layer.weight is not None:
            return [_Op((*fields, 0, 0), layer.weight.to(self._device), int(rows[0]))] * count
        own = torch.from_numpy(np.hstack([np.full((count, 1), layer.constant), scale[:count], shift[:count]]))
        own, start = own.to(self._device, torch.float32), self._indices.append(torch.from_numpy(rows))
        ops = []
        for variant in range(count):
            couplings, unary, neighbours = (None,) * 3 if layer.arrays is None else layer.arrays(variant)
            if variant == 0:
                self._indices.append(neighbours)
            ops.append(_Op((*fields, start, self._numbers.append(own[variant], unary, couplings))))
        return ops

    def _table(self, steps: Sequence[Step], levels: Sequence[int]) -> tuple[list[_Op], Tensor, Tensor]:
        if (key := (tuple(steps), tuple(levels))) not in self._tables:
            ops = []
            for number, layers in enumerate([[], *(self._ops[level] for level in levels)]):
                ops += [*layers, _Op((STEP, number, 0, 0, 0, 0, 0, 0))]
            shares = itertools.accumulate((step.a for step in steps), operator.mul)
            numbers = [(*step, share) for step, share in zip(steps, shares, strict=True)]
            self._tables[key] = (
                ops,
                torch.tensor(numbers, dtype=torch.float32, device=self._device),
                torch.tensor([op.fields for op in ops], dtype=torch.int64, device=self._device),
            )
        return self._tables[key]

    def run(
        self,
        x: Tensor,
        control: Tensor | None,
        points: Tensor,
        steps: Sequence[Step],
        model_levels: Sequence[int],
        key: NoiseKey,
        weights: Tensor | None = None,
        displaced: bool = False,
    ) -> None:
        (anchors, trajectories, dim), (ops, *tables) = x.shape, self._table(steps, model_levels)
        rows = anchors * trajectories
        arrays = (
            x,
            x if control is None else control,
            points.contiguous(),
            x if weights is None else weights.contiguous(),
            *tables,
            self._indices.whole(),
            self._numbers.whole(),
        )
        sizes = (
            rows,
            *(rows * has for has in (displaced, control is not None, weights is not None)),
            trajectories,
            dim,
        )
        noise = (key.seed, key.level << 16 | key.step, key.first_anchor, key.first_trajectory)
        if self._resident:
            tile = next(tile for tile in _RESIDENT_TILES if dim <= tile["COLUMNS"])
            programs = ceil_div(rows, tile["LANES"])
            self._launch(resident_trajectories, programs, *arrays, len(steps), *sizes, *noise, **tile)
            return
        programs, first = ceil_div(rows, _LANES), 0
        workspace = x.new_empty(self._rows, programs * _LANES)
        for position, op in enumerate([*ops, None]):
            if op is not None and op.weight is None:
                continue
            if first < position:
                self._launch(
                    run_layers,
                    programs,
                    *(*arrays, workspace, first, position, *sizes, *noise),
                    LANES=_LANES,
                    FEATURES=_FEATURES,
                    num_warps=4,
                    # Loads that were moved ahead of a barrier would race with the stores before it.
                    num_stages=1,
                )
            if op is not None and op.weight is not None:
                outputs, inputs = op.weight.shape
                source = workspace.narrow(0, op.first_input, inputs)
                torch.mm(op.weight, source, out=workspace.narrow(0, op.fields[2], outputs))
            first = position + 1
