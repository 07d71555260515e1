"""Each coordinate's ridge regression on its partners, and products of listed pairs of rows."""

import triton.language as tl

from .jit import kernel


@kernel
def regress_rows(
    slopes: tl.tensor,
    residuals: tl.tensor,
    design: tl.tensor,
    responses: tl.tensor,
    partners: tl.tensor,
    priors: tl.tensor,
    dim: tl.int64,
    length: tl.int32,
    slots: tl.int32,
    SLOTS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Programs are numbered by (anchor, coordinate). The normal equations stay in registers."""
    program = tl.program_id(0).to(tl.int64)
    row, slot = program % dim, tl.arange(0, SLOTS)
    prior = tl.load(priors + row * slots + slot, mask=slot < slots, other=0.0)
    used = prior > 0
    partner = tl.load(partners + row * slots + slot, mask=used, other=0)
    series = design + (program - row + partner)[:, None] * length

    gram, solution = tl.zeros((SLOTS, SLOTS), tl.float32), tl.zeros((SLOTS,), tl.float32)
    for first in range(0, length, DEPTH):
        k = first + tl.arange(0, DEPTH)
        block = tl.load(series + k[None, :], mask=used[:, None] & (k[None, :] < length), other=0.0)
        wanted = tl.load(responses + program * length + k, mask=k < length, other=0.0)
        gram = tl.dot(block, tl.trans(block), gram, input_precision="ieee")
        solution += tl.sum(block * wanted[None, :], axis=1)
    gram += tl.where(slot[:, None] == slot[None, :], 1.0 / tl.where(used, prior, 1.0)[:, None], 0.0)

    # Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    for step in range(tl.max(tl.where(used, slot + 1, 0))):
        here = slot == step
        line = tl.sum(tl.where(here[:, None], gram, 0.0), axis=0)
        column = tl.sum(tl.where(here[None, :], gram, 0.0), axis=1)
        pivot = tl.sum(tl.where(here, line, 0.0))
        line, value = line / pivot, tl.sum(tl.where(here, solution, 0.0)) / pivot
        gram = tl.where(here[:, None], line[None, :], gram - column[:, None] * line[None, :])
        solution = tl.where(here, value, solution - column * value)
    tl.store(slopes + program * slots + slot, solution, mask=slot < slots)

    for first in range(0, length, DEPTH):
        k = first + tl.arange(0, DEPTH)
        block = tl.load(series + k[None, :], mask=used[:, None] & (k[None, :] < length), other=0.0)
        wanted = tl.load(responses + program * length + k, mask=k < length, other=0.0)
        left = wanted - tl.sum(block * solution[:, None], axis=0)
        tl.store(residuals + program * length + k, left, mask=k < length)


@kernel
def listed_products(
    out: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    pairs: tl.tensor,
    dim: tl.int64,
    length: tl.int32,
    n_pairs: tl.int64,
    PAIRS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Programs are numbered by (anchor, block of pairs)."""
    program = tl.program_id(0).to(tl.int64)
    blocks = tl.cdiv(n_pairs, PAIRS)
    anchor, pair = program // blocks, program % blocks * PAIRS + tl.arange(0, PAIRS)
    listed = pair < n_pairs
    i = (anchor * dim + tl.load(pairs + 2 * pair, mask=listed, other=0))[:, None]
    j = (anchor * dim + tl.load(pairs + 2 * pair + 1, mask=listed, other=0))[:, None]
    total = tl.zeros((PAIRS, DEPTH), tl.float32)
    for first in range(0, length, DEPTH):
        k = first + tl.arange(0, DEPTH)[None, :]
        inside = listed[:, None] & (k < length)
        own = tl.load(left + i * length + k, mask=inside, other=0.0)
        total += own * tl.load(right + j * length + k, mask=inside, other=0.0)
    tl.store(out + anchor * n_pairs + pair, tl.sum(total, axis=1), mask=listed)
