"""The fused finish: each anchor's Hessian and its sampling error, and Welford's fold over anchors."""

import triton
import triton.language as tl

from .jit import kernel


@triton.jit
def _as_double(bits: tl.tensor) -> tl.tensor:
    return bits.to(tl.int64).to(tl.float64, bitcast=True)


@kernel
def fold_hessians(
    fold_mean: tl.tensor,
    fold_mean_abs: tl.tensor,
    fold_m2_abs: tl.tensor,
    fold_floor: tl.tensor,
    xx: tl.tensor,
    terms: tl.tensor,
    anchors: tl.int64,
    dim: tl.int64,
    earlier: tl.int64,
    scale_bits: tl.int64,
    own_share_bits: tl.int64,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """`Finish` has the formulas.

    Programs are numbered by (row, block of columns). Each lane folds every LANES-th anchor.
    """
    program = tl.program_id(0).to(tl.int64)
    blocks = tl.cdiv(dim, COLUMNS)
    i = program // blocks
    first_column = program % blocks * COLUMNS
    if first_column > i:
        return
    j = first_column + tl.arange(0, COLUMNS)
    lower = j <= i

    counts = tl.zeros((LANES, 1), tl.float64)
    means = tl.zeros((LANES, COLUMNS), tl.float64)
    means_abs = tl.zeros((LANES, COLUMNS), tl.float64)
    m2s_abs = tl.zeros((LANES, COLUMNS), tl.float64)
    floors = tl.zeros((LANES, COLUMNS), tl.float64)
    for first in range(0, anchors, LANES):
        anchor = first + tl.arange(0, LANES).to(tl.int64)[:, None]
        live = anchor < anchors
        inside = live & lower[None, :]
        entry = (anchor * dim + i) * dim + j[None, :]
        row_terms = terms + anchor * 4 * dim + i
        column_terms = terms + anchor * 4 * dim + j[None, :]
        comoment = tl.load(xx + entry, mask=inside, other=0.0)
        shift = tl.load(row_terms + dim, mask=live, other=0.0)
        hessian = _as_double(scale_bits) * comoment + tl.where(j[None, :] == i, shift, 0.0)

        u_i = tl.load(row_terms + 2 * dim, mask=live, other=0.0)
        w_i = tl.load(row_terms + 3 * dim, mask=live, other=0.0)
        u_j = tl.load(column_terms + 2 * dim, mask=inside, other=0.0)
        w_j = tl.load(column_terms + 3 * dim, mask=inside, other=0.0)
        divisor = tl.load(row_terms, mask=live, other=1.0) + tl.load(column_terms, mask=inside, other=1.0)
        crossed = (u_i * w_j + u_j * w_i) / divisor
        own = tl.where(j[None, :] == i, crossed, _as_double(own_share_bits) * hessian * hessian)
        floors += tl.sqrt(crossed + own)

        weight = tl.where(live, 1.0 / (counts + 1.0), 0.0)
        counts += live.to(tl.float64)
        delta = tl.where(live, tl.abs(hessian) - means_abs, 0.0)
        means += (hessian - means) * weight
        means_abs += delta * weight
        m2s_abs += delta * (tl.abs(hessian) - means_abs)

    # Chan's merge: first of the lanes, then of these anchors into the earlier ones.
    added = anchors.to(tl.float64)
    mean = tl.sum(counts * means, axis=0) / added
    mean_abs = tl.sum(counts * means_abs, axis=0) / added
    spread = means_abs - mean_abs[None, :]
    m2_abs = tl.sum(m2s_abs + counts * spread * spread, axis=0)
    share = added / (earlier.to(tl.float64) + added)
    at = i * dim + j
    old_mean = tl.load(fold_mean + at, mask=lower, other=0.0)
    old_mean_abs = tl.load(fold_mean_abs + at, mask=lower, other=0.0)
    m2_abs += tl.load(fold_m2_abs + at, mask=lower, other=0.0)
    old_floor = tl.load(fold_floor + at, mask=lower, other=0.0)
    floor = tl.sum(floors, axis=0) / added
    shift_abs = mean_abs - old_mean_abs
    # Several warps hold copies of these loads, and all must have theirs before one of them stores.
    tl.debug_barrier()
    tl.store(fold_floor + at, old_floor + share * (floor - old_floor), mask=lower)
    tl.store(fold_mean + at, old_mean + share * (mean - old_mean), mask=lower)
    tl.store(fold_mean_abs + at, old_mean_abs + share * shift_abs, mask=lower)
    tl.store(fold_m2_abs + at, m2_abs + earlier.to(tl.float64) * share * shift_abs * shift_abs, mask=lower)
