"""A chunk's column sums, and its centred products merged into the running co-moments."""

import triton
import triton.language as tl

from ..tiled import Part
from .jit import kernel

_FULL = tl.constexpr(Part.FULL.value)
_DIAGONAL = tl.constexpr(Part.DIAGONAL.value)


@kernel
def column_sums(
    sums: tl.tensor,
    values: tl.tensor,
    anchors: tl.int64,
    rows: tl.int64,
    dim: tl.int64,
    slice_rows: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Programs are numbered by (slice, anchor, block of columns)."""
    program = tl.program_id(0).to(tl.int64)
    blocks = tl.cdiv(dim, COLUMNS)
    job = program // blocks
    column = program % blocks * COLUMNS + tl.arange(0, COLUMNS)
    first = job // anchors * slice_rows
    end = tl.minimum(first + slice_rows, rows)
    values += job % anchors * rows * dim

    total = tl.zeros((ROWS, COLUMNS), tl.float64)
    for top in range(first, end, ROWS):
        row = top + tl.arange(0, ROWS).to(tl.int64)[:, None]
        inside = (row < end) & (column[None, :] < dim)
        total += tl.load(values + row * dim + column[None, :], mask=inside, other=0.0).to(tl.float64)
    tl.store(sums + job * dim + column, tl.sum(total, axis=0), mask=column < dim)


@triton.jit
def _split_mean(mean: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Two float32 terms, since one alone is off by much of the spread when the mean is large."""
    exact = tl.load(mean, mask=inside, other=0.0)
    high = exact.to(tl.float32)
    return high, (exact - high.to(tl.float64)).to(tl.float32)


@triton.jit
def _centred(values: tl.tensor, inside: tl.tensor, high: tl.tensor, low: tl.tensor) -> tl.tensor:
    return tl.where(inside, tl.load(values, mask=inside, other=0.0) - high[None, :] - low[None, :], 0.0)


@triton.jit
def _shift_weight(earlier: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """Of the product of two shifts in the mean, in Chan's merge."""
    return earlier.to(tl.float64) * rows.to(tl.float64) / (earlier.to(tl.float64) + rows.to(tl.float64))


@kernel
def centred_products(
    target: tl.tensor,
    left: tl.tensor,
    left_mean: tl.tensor,
    left_delta: tl.tensor,
    right: tl.tensor,
    right_mean: tl.tensor,
    right_delta: tl.tensor,
    anchors: tl.int64,
    rows: tl.int64,
    dim: tl.int64,
    slice_rows: tl.int64,
    earlier: tl.int64,
    part: tl.int32,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """Programs are numbered by (slice, anchor, tile row, tile column). A diagonal has one tile column."""
    program = tl.program_id(0).to(tl.int64)
    down = tl.cdiv(dim, TILE)
    across = tl.where(part == _DIAGONAL, 1, down)
    tile_i = program // across % down
    tile_j = tl.where(part == _DIAGONAL, tile_i, program % across)
    if (part != _FULL) & (tile_j > tile_i):
        return
    job = program // across // down
    anchor = job % anchors
    first = job // anchors * slice_rows
    end = tl.minimum(first + slice_rows, rows)
    i = tile_i * TILE + tl.arange(0, TILE)
    j = tile_j * TILE + tl.arange(0, TILE)
    left_high, left_low = _split_mean(left_mean + anchor * dim + i, i < dim)
    right_high, right_low = _split_mean(right_mean + anchor * dim + j, j < dim)

    total = tl.zeros((TILE, TILE), tl.float64)
    for run_start in range(first, end, RUN):
        run = tl.zeros((TILE, TILE), tl.float32)
        for top in range(run_start, tl.minimum(run_start + RUN, end), DEPTH):
            row = top + tl.arange(0, DEPTH).to(tl.int64)[:, None]
            start = (anchor * rows + row) * dim
            lefts = _centred(left + start + i[None, :], (row < end) & (i[None, :] < dim), left_high, left_low)
            rights = _centred(
                right + start + j[None, :], (row < end) & (j[None, :] < dim), right_high, right_low
            )
            run = tl.dot(tl.trans(lefts), rights, run, input_precision="ieee")
        total += run.to(tl.float64)

    if first == 0:
        delta_i = tl.load(left_delta + anchor * dim + i, mask=i < dim, other=0.0)
        delta_j = tl.load(right_delta + anchor * dim + j, mask=j < dim, other=0.0)
        total += (_shift_weight(earlier, rows) * delta_i)[:, None] * delta_j[None, :]
    below = i[:, None] - j[None, :]
    wanted = (below >= tl.where(part == _FULL, -dim, 0)) & (below <= tl.where(part == _DIAGONAL, 0, dim))
    wanted = wanted & (i[:, None] < dim) & (j[None, :] < dim)
    entry = job * dim + i[:, None]
    entries = target + tl.where(part == _DIAGONAL, entry, entry * dim + j[None, :])
    total += tl.load(entries, mask=wanted, other=0.0)
    # Triton does not promise that the thread which stores an element is the only one to load it.
    tl.debug_barrier()
    tl.store(entries, total, mask=wanted)


@kernel
def pair_products(
    target: tl.tensor,
    values: tl.tensor,
    mean: tl.tensor,
    delta: tl.tensor,
    pairs: tl.tensor,
    anchors: tl.int64,
    rows: tl.int64,
    dim: tl.int64,
    slice_rows: tl.int64,
    earlier: tl.int64,
    n_pairs: tl.int64,
    PAIRS: tl.constexpr,
    DEPTH: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """Programs are numbered by (slice, anchor, block of pairs)."""
    program = tl.program_id(0).to(tl.int64)
    blocks = tl.cdiv(n_pairs, PAIRS)
    job = program // blocks
    anchor = job % anchors
    first = job // anchors * slice_rows
    end = tl.minimum(first + slice_rows, rows)
    pair = program % blocks * PAIRS + tl.arange(0, PAIRS)
    listed = pair < n_pairs
    i = tl.load(pairs + 2 * pair, mask=listed, other=0).to(tl.int64)
    j = tl.load(pairs + 2 * pair + 1, mask=listed, other=0).to(tl.int64)
    left_high, left_low = _split_mean(mean + anchor * dim + i, listed)
    right_high, right_low = _split_mean(mean + anchor * dim + j, listed)

    total = tl.zeros((PAIRS,), tl.float64)
    for run_start in range(first, end, RUN):
        run = tl.zeros((DEPTH, PAIRS), tl.float32)
        for top in range(run_start, tl.minimum(run_start + RUN, end), DEPTH):
            row = top + tl.arange(0, DEPTH).to(tl.int64)[:, None]
            start = values + (anchor * rows + row) * dim
            inside = (row < end) & listed[None, :]
            lefts = _centred(start + i[None, :], inside, left_high, left_low)
            run += lefts * _centred(start + j[None, :], inside, right_high, right_low)
        total += tl.sum(run.to(tl.float64), axis=0)

    if first == 0:
        delta_i = tl.load(delta + anchor * dim + i, mask=listed, other=0.0)
        delta_j = tl.load(delta + anchor * dim + j, mask=listed, other=0.0)
        total += _shift_weight(earlier, rows) * delta_i * delta_j
    total += tl.load(target + job * n_pairs + pair, mask=listed, other=0.0)
    # Triton does not promise that the thread which stores an element is the only one to load it.
    tl.debug_barrier()
    tl.store(target + job * n_pairs + pair, total, mask=listed)
