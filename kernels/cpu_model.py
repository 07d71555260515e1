"""Turns traced programs into the structs that the C++ reads, and runs them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from ctypes import byref, c_int32, c_int64, c_void_p

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, float32, int32

from . import abi
from .interface import FusedModel, NoiseKey, Step
from .program import Kind, Layer, Program

# Keeps a native call under a second or so, and with that Ctrl-C prompt.
_MOST_CALLS, _MOST_PRODUCTS, _FEWEST_ROWS = 2**18, 2**36, 256
# Up to this many rows, a panel's memory and time are too small to plan for.
_SMALL_WORKSPACE, _PANELS_PER_THREAD = 2**13, 8


class CpuModel(FusedModel):
    kinds, takes_conditions = frozenset(Kind), True

    def __init__(self, call: Callable[..., None], panel: int) -> None:
        self._call, self._panel = call, panel
        self._programs: dict[tuple[int, int], abi.Program] = {}
        self._products = 0
        self._held: list[object] = []
        self._matrices: dict[torch.Size, list[Tensor]] = defaultdict(list)

    def add(self, program: Program, levels: Sequence[int], conditions: Sequence[int] | None = None) -> None:
        self._products = sum(layer.multiply_adds() for layer in program.layers)
        if program.rows > _SMALL_WORKSPACE and any(layer.cells > 1 for layer in program.layers):
            self.fewest_rows, self.busy_rows = (
                self._panel,
                _PANELS_PER_THREAD * self._panel * torch.get_num_threads(),
            )
            self.row_bytes = max(self.row_bytes, 4 * program.rows)
        by_layer = [self._ops(layer, program.scratch, len(levels)) for layer in program.layers]
        variants = zip(levels, conditions or [0] * len(levels), strict=True)
        for variant, ops in zip(variants, zip(*by_layer, strict=True), strict=True):
            self._programs[variant] = abi.Program((abi.Op * len(ops))(*ops), len(ops), program.rows)

    def most_rows(self, steps: int) -> int:
        return max(min(_MOST_CALLS, _MOST_PRODUCTS // (self._products + 1)) // steps, _FEWEST_ROWS)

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
        conditions = [0] if self.conditions is None else self.conditions[key.first_anchor :][: len(x)]
        conditions = conditions[:1] if len(set(conditions)) == 1 else conditions
        programs = [
            program
            for condition in conditions
            for program in (abi.Program(), *(self._programs[level, condition] for level in model_levels))
        ]
        self._call(
            "dg_trajectories",
            byref(abi.chunk_of(x, control)),
            abi.address(points, float32, len(x), x.shape[2]),
            abi.address(weights, float32, len(steps), len(x), x.shape[2]),
            (abi.Step * len(steps))(*(abi.Step(*step) for step in steps)),
            (abi.Program * len(programs))(*programs),
            c_int64(len(steps)),
            byref(abi.NoiseKey(*key)),
            c_int32(displaced),
            c_int32(len(conditions) > 1),
        )

    def _ops(self, layer: Layer, scratch: int, variants: int) -> list[abi.Op]:
        operands, matrix = operands_of(layer), None if layer.weight is None else self._packed(layer.weight)
        sizes = (operands.shape[1], layer.outputs, layer.cells, layer.group, layer.taps)
        fields = (layer.kind, layer.function, layer.target, scratch, *sizes, layer.constant)
        self._held.append(operands)
        self.table_bytes += operands.nbytes
        ops = []
        for variant in range(variants):
            weight, *rest = (None,) * 3 if layer.arrays is None else layer.arrays(variant)
            self._held.append(arrays := (weight if matrix is None else matrix, *rest))
            source = c_void_p(operands[variant % len(operands)].ctypes.data)
            ops.append(abi.Op(*fields, source, *map(abi.address, arrays, (float32, float32, int32))))
        return ops

    def _packed(self, weight: Tensor) -> Tensor:
        """Programs share the matrices that are the same."""
        plain, packed = weight.reshape(-1, *weight.shape[-2:]).contiguous(), weight.new_empty(weight.shape)
        sizes = map(c_int64, plain.shape)
        self._call("dg_pack_linear", abi.address(plain, float32), *sizes, abi.address(packed, float32))
        alike = self._matrices[packed.shape]
        if (known := next((other for other in alike if torch.equal(other, packed)), None)) is None:
            alike.append(known := packed)
        return known


def operands_of(layer: Layer) -> NDArray:
    """(variants, n) of ``DgOperand``, or (1, n) if they are all the same."""
    rows, steps, scale, shift, _ = layer.source
    if (scale == scale[0]).all() and (shift == shift[0]).all():
        scale, shift = scale[:1], shift[:1]
    packed = np.empty(scale.shape, dtype=abi.OPERAND)
    packed["row"], packed["step"], packed["scale"], packed["shift"] = rows, steps, scale, shift
    return packed
