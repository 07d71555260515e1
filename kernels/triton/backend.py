"""Launches the Triton kernels. Nothing is autotuned: that reruns a kernel, and these work in place."""

import struct
from typing import Any

import torch
import triton
from torch import Tensor

from ..interface import MOST_SLOTS, Finish, Fold, FusedModel, NoiseKey, Step
from ..tiled import (
    FOLD_ENTRIES,
    PAIR_ENTRIES,
    RUN_ROWS,
    SUM_COLUMNS,
    Factor,
    Part,
    Slices,
    TiledBackend,
    ceil_div,
)
from .fold import fold_hessians
from .model import TritonModel
from .moments import centred_products, column_sums, pair_products
from .partners import listed_products, regress_rows
from .step import fused_step

# TRITON_INTERPRET is read when a kernel is defined, so the environment may since have changed.
INTERPRETED = not isinstance(fused_step, triton.JITFunction)
_STEP_QUADS = 256


def _bits(value: float) -> int:
    """A float64 as an integer: Triton rounds a Python float to float32."""
    return struct.unpack("q", struct.pack("d", value))[0]


def _dense(*tensors: Tensor) -> tuple[Tensor, ...]:
    for tensor in tensors:
        if not tensor.is_contiguous():
            raise ValueError(f"a Triton kernel needs contiguous memory, not strides {tensor.stride()}")
    return tensors


class TritonBackend(TiledBackend):
    """An absent array is passed as another of the same type, with a length of zero."""

    name = "triton"

    def launch(self, kernel: Any, programs: int, *arguments: Any, **options: int) -> None:
        # Only a grid's first axis may pass 65535. Triton takes the current device, and its current stream.
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **options, enable_fp_fusion=True)

    def loads_bfloat16(self, device: torch.device) -> bool:
        """Triton 3.2 widens bfloat16 with an instruction that came with sm_80."""
        return device.type != "cuda" or torch.cuda.get_device_capability(device) >= (8, 0)

    def fused_model(self, device: torch.device) -> FusedModel:
        return TritonModel(self.launch, device)

    def regress(
        self, design: Tensor, responses: Tensor, partners: Tensor, priors: Tensor
    ) -> tuple[Tensor, Tensor]:
        (anchors, dim, length), slots = design.shape, partners.shape[1]
        slopes, residuals = design.new_empty(anchors, dim, slots), torch.empty_like(responses)
        arrays = _dense(slopes, residuals, design, responses, partners, priors)
        self.launch(
            regress_rows, anchors * dim, *arrays, dim, length, slots, SLOTS=MOST_SLOTS, DEPTH=16, num_warps=4
        )
        return slopes, residuals

    def listed_products(self, left: Tensor, right: Tensor, pairs: Tensor) -> Tensor:
        out, programs = left.new_empty(len(left), len(pairs)), len(left) * ceil_div(len(pairs), 64)
        if programs:
            arrays, sizes = _dense(out, left, right, pairs), (*left.shape[1:], len(pairs))
            self.launch(listed_products, programs, *arrays, *sizes, PAIRS=64, DEPTH=16, num_warps=4)
        return out

    def launch_step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None,
    ) -> None:
        anchors, trajectories, dim = x.shape
        rows = anchors * trajectories
        if output is not None and output.dtype == torch.bfloat16 and not self.loads_bfloat16(x.device):
            output = output.float()
        numbers = Step(0.0, 0.0, 1.0) if isinstance(step, Tensor) else step
        x, noise_sum, shares = _dense(x, x if control is None else control, x if weights is None else weights)
        self.launch(
            fused_step,
            ceil_div(rows * ceil_div(dim, 4), _STEP_QUADS),
            x,
            x if output is None else output,
            noise_sum,
            shares,
            step if isinstance(step, Tensor) else x,
            rows,
            0 if output is None else rows,
            0 if control is None else rows,
            0 if weights is None else rows,
            int(bool(numbers.c or numbers.d)),
            int(isinstance(step, Tensor)),
            trajectories,
            dim,
            *((0, 0) if output is None else output.stride()),
            *map(float, numbers),
            key.seed,
            key.level << 16 | key.step,
            key.first_anchor,
            key.first_trajectory,
            QUADS=_STEP_QUADS,
            num_warps=8,
        )

    def launch_sums(self, sums: Tensor, rows: Tensor, slices: Slices) -> None:
        anchors, _, dim = rows.shape
        self.launch(
            column_sums,
            slices.number * anchors * ceil_div(dim, SUM_COLUMNS),
            *_dense(sums, rows),
            *rows.shape,
            slices.rows,
            ROWS=32,
            COLUMNS=SUM_COLUMNS,
            num_warps=4,
        )

    def launch_products(
        self, target: Tensor, left: Factor, right: Factor, part: Part, earlier: int, slices: Slices, tile: int
    ) -> None:
        anchors, _, dim = left.rows.shape
        side = ceil_div(dim, tile)
        self.launch(
            centred_products,
            slices.number * anchors * side * (1 if part is Part.DIAGONAL else side),
            *_dense(target, *left, *right),
            *left.rows.shape,
            slices.rows,
            earlier,
            part.value,
            TILE=tile,
            DEPTH=16,
            RUN=RUN_ROWS,
            num_warps=tile // 8,
            num_stages=2,
        )

    def launch_pairs(
        self, target: Tensor, factor: Factor, pairs: Tensor, earlier: int, slices: Slices
    ) -> None:
        self.launch(
            pair_products,
            slices.number * len(factor.rows) * ceil_div(len(pairs), PAIR_ENTRIES),
            *_dense(target, *factor, pairs),
            *factor.rows.shape,
            slices.rows,
            earlier,
            len(pairs),
            PAIRS=PAIR_ENTRIES,
            DEPTH=8,
            RUN=RUN_ROWS,
            num_warps=4,
        )

    def launch_fold(self, fold: Fold, finish: Finish, lanes: int) -> None:
        anchors, dim, _ = finish.xx.shape
        columns = FOLD_ENTRIES // lanes
        self.launch(
            fold_hessians,
            dim * ceil_div(dim, columns),
            *_dense(fold.mean, fold.mean_abs, fold.m2_abs, fold.floor),
            *_dense(finish.xx, finish.terms),
            anchors,
            dim,
            fold.count,
            _bits(finish.scale),
            _bits(finish.own_share),
            LANES=lanes,
            COLUMNS=columns,
            num_warps=4,
        )
