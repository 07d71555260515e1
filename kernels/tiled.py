"""How work is cut into tiles for a GPU. The Triton and CUDA backends differ only in their launches.

A program writes only memory that is its own, and partial sums are added in a fixed order, so a repeated
call gives the same bits. Nothing here reads a value back from the device.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .interface import Backend, Finish, Fold, Moments, NoiseKey, Step

OUTPUT_TYPES = (torch.float32, torch.float16, torch.bfloat16)
# The rows over which products are summed in float32, before they join a float64 total.
RUN_ROWS = 256
SUM_COLUMNS = 32
FOLD_ENTRIES = 256
PAIR_ENTRIES = 128
# Several for each multiprocessor of a large GPU. It is fixed, so that rounding does not follow the device.
_PROGRAMS = 1024
# Up to here, padding to the wide tile costs more products than its reuse of loads is worth.
_MAX_NARROW_DIM = 96
# Up to here, H has too few entries to fill a GPU, so the fold spreads over anchors as well.
_MAX_LANED_DIM = 256


class Part(IntEnum):
    """The entries of a product that are wanted. ``csrc/cuda/jobs.h`` has the same numbers."""

    LOWER = 0
    FULL = 1
    DIAGONAL = 2


class Factor(NamedTuple):
    """One side of a product."""

    rows: Tensor  # float32 (A, S, D)
    mean: Tensor  # float64 (A, D), of these rows
    delta: Tensor  # float64 (A, D): that mean, less the mean of the earlier rows


class Slices(NamedTuple):
    """Each anchor's rows, cut so that separate programs can take them."""

    number: int
    rows: int


def ceil_div(size: int, block: int) -> int:
    return -(-size // block)


def _slices(rows: int, programs: int, min_rows: int) -> Slices:
    """Cut `rows` so that a launch of `programs` for each slice comes near to filling a GPU."""
    wanted = max(1, min(_PROGRAMS // programs, rows // min_rows))
    size = ceil_div(rows, wanted)
    return Slices(ceil_div(rows, size), size)


@contextmanager
def _partial_sums(total: Tensor, slices: Slices) -> Iterator[Tensor]:
    """An array with a copy of `total`'s shape for each slice to add to."""
    target = total if slices.number == 1 else total.new_zeros(slices.number, *total.shape)
    yield target
    if target is not total:
        total += target.sum(dim=0)


class TiledBackend(Backend):
    def step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        if output is not None and output.dtype not in OUTPUT_TYPES:
            output = output.float()
        idle = isinstance(step, Step) and not step.d
        self.launch_step(x, output, None if idle else control, step, key, weights)

    def accumulate(self, moments: Moments, x: Tensor, control: Tensor | None) -> None:
        xs = self._factor(x, moments.mean[:, 0])
        factors = [xs] if control is None else [xs, self._factor(control, moments.mean[:, 1])]
        for total, factor in zip((moments.xx, moments.ll), factors, strict=False):
            if moments.pairs is None:
                self._add_product(total, factor, factor, Part.LOWER, moments.count)
            else:
                self._add_pairs(total, factor, moments.pairs, moments.count)
        if moments.control == "regression":
            self._add_product(moments.xl, xs, factors[1], Part.FULL, moments.count)
        elif moments.control == "diagonal":
            assert moments.gap is not None
            gap = Factor(*map(torch.sub, *factors))
            self._add_product(moments.gap, gap, gap, Part.DIAGONAL, moments.count)
        moments.count += x.shape[1]
        for mean, factor in zip(moments.mean.unbind(1), factors, strict=True):
            mean.add_(factor.delta, alpha=x.shape[1] / moments.count)

    def fold(self, fold: Fold, finish: Finish) -> None:
        self.launch_fold(fold, finish, 32 if len(fold.mean) <= _MAX_LANED_DIM else 1)
        fold.count += len(finish.xx)

    def _factor(self, rows: Tensor, earlier_mean: Tensor) -> Factor:
        anchors, count, dim = rows.shape
        slices = _slices(count, anchors * ceil_div(dim, SUM_COLUMNS), RUN_ROWS)
        sums = earlier_mean.new_empty(slices.number, anchors, dim)
        self.launch_sums(sums, rows, slices)
        mean = sums.sum(dim=0).div_(count)
        return Factor(rows, mean, mean - earlier_mean)

    def _add_product(self, total: Tensor, left: Factor, right: Factor, part: Part, earlier: int) -> None:
        anchors, count, dim = left.rows.shape
        tile = 32 if dim <= _MAX_NARROW_DIM else 64
        side = ceil_div(dim, tile)
        tiles = {Part.LOWER: side * (side + 1) // 2, Part.FULL: side * side, Part.DIAGONAL: side}[part]
        # With 2 D rows or more, a slice's float64 partial sums are no larger than the rows they come from.
        slices = _slices(count, anchors * tiles, max(RUN_ROWS, 2 * dim))
        with _partial_sums(total, slices) as target:
            self.launch_products(target, left, right, part, earlier, slices, tile)

    def _add_pairs(self, total: Tensor, factor: Factor, pairs: Tensor, earlier: int) -> None:
        anchors, count, _ = factor.rows.shape
        slices = _slices(count, anchors * ceil_div(len(pairs), PAIR_ENTRIES), RUN_ROWS)
        with _partial_sums(total, slices) as target:
            self.launch_pairs(target, factor, pairs, earlier, slices)

    @abstractmethod
    def launch_step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None,
    ) -> None:
        """`Backend.step`, with `output` in one of `OUTPUT_TYPES`."""

    @abstractmethod
    def launch_sums(self, sums: Tensor, rows: Tensor, slices: Slices) -> None:
        """Fill `sums`, float64 (slices, A, D), with the column sums of each slice of `rows`."""

    @abstractmethod
    def launch_products(
        self, target: Tensor, left: Factor, right: Factor, part: Part, earlier: int, slices: Slices, tile: int
    ) -> None:
        """Add each slice's centred products to `target`: (slices, A, D, D), or (slices, A, D) for a diagonal.

        The first slice also adds Chan's correction for the shift from the mean of `earlier` rows.
        """

    @abstractmethod
    def launch_pairs(
        self, target: Tensor, factor: Factor, pairs: Tensor, earlier: int, slices: Slices
    ) -> None:
        """The same for the listed `pairs` of one factor's columns: `target` is (slices, A, E)."""

    @abstractmethod
    def launch_fold(self, fold: Fold, finish: Finish, lanes: int) -> None:
        """Update the arrays of `fold`, `lanes` anchors abreast."""
