"""Screening: one pass over all pairs of columns that keeps each column's most dependent partners."""

from collections.abc import Callable, Sequence

import torch
from scipy.special import chdtri
from torch import Tensor

from ..helpers.memory import BLOCK_CELLS, large_zeros
from ..kernels.rows import row_products

# Rows of a tile's product: enough for the full matrix-multiply rate, and few enough for the cache.
_TILE = 1024
# In the same time, one dense matrix product handles this many times as many pairs as gathering them does.
_DENSE_ADVANTAGE = 24
# A screen uses more than the fewest functions of each column only while it costs under this many operations.
_AMPLE_WORK = 2**34


def affordable_sizes(sizes: Sequence[int], dim: int, rows: int, fewest: int = 3) -> list[int]:
    """The rising `sizes`, cut down to as many functions as a screen of this table can afford."""
    most = max(int((2 * _AMPLE_WORK / (dim * dim * rows)) ** 0.5), fewest)
    return (
        [size for size in sizes if size <= most] if most >= 4 else sorted({min(size, most) for size in sizes})
    )


def strongest_partners(
    functions: Tensor,
    sizes: Sequence[int],
    level: float,
    count: int,
    changed: Tensor,
    excluded: Tensor,
    advance: Callable[[float], object] = float,
) -> tuple[Tensor, Tensor]:
    """Each column's `count` best partners, among the pairs that have a `changed` end and are not `excluded`.

    `functions` is (D, K, n) and orthonormal. For each of the `sizes`, the products of that many functions
    of either column give a chi-square. A pair's merit is the largest of them, each over its quantile at
    `level`. Returns the distinct pairs i < j with a merit above 1, (P, 2), and those merits. `advance` gets
    each tile's share of the work.
    """
    dim, _, rows = functions.shape
    order = torch.argsort(~changed, stable=True)
    ends = torch.argsort(order)[excluded].sort(dim=1).values
    width, fresh = _TILE // sizes[-1], int(changed.sum())
    spans = [
        slice(first, min(first + width, stop))
        for start, stop in ((0, fresh), (fresh, dim))
        for first in range(start, stop, width)
    ]
    # With each function's rows together, a tile's sums run over whole blocks.
    packed = large_zeros(functions, dim, sizes[-1], rows)
    tiles = [
        packed[span].view(sizes[-1], -1, rows).copy_(functions[order[span], : sizes[-1]].transpose(0, 1))
        for span in spans
    ]
    weights = [1 / (rows * float(chdtri(size * size, level))) for size in sizes]
    best, partners = functions.new_zeros(dim, count), order.new_zeros(dim, count)

    def keep(merit: Tensor, own: slice, others: slice) -> None:
        top = merit.topk(min(count, merit.shape[1]), sorted=False)
        best[own], chosen = torch.cat([best[own], top.values], dim=1).topk(count)
        partners[own] = torch.cat([partners[own], top.indices + others.start], dim=1).gather(1, chosen)

    work = [(a, b) for a, span in enumerate(spans) if span.start < fresh for b in range(a, len(spans))]
    for a, b in work:
        left, right = spans[a], spans[b]
        merit = _merits(tiles[a], tiles[b], sizes, weights)
        inside = (ends[:, 0] >= left.start) & (ends[:, 0] < left.stop)
        i, j = ends[inside & (ends[:, 1] >= right.start) & (ends[:, 1] < right.stop)].T
        merit[i - left.start, j - right.start] = 0
        if a == b:
            merit = merit.triu(1) + merit.triu(1).T
        else:
            keep(merit.T.contiguous(), right, left)
        keep(merit, left, right)
        advance(1 / len(work))
    own, rank = (best > 1).nonzero().T
    pairs = torch.stack([order[own], order[partners[own, rank]]], dim=1).sort(dim=1).values
    codes, positions = (pairs[:, 0] * dim + pairs[:, 1]).unique(return_inverse=True)
    return decoded(codes, dim), best.new_zeros(len(codes)).scatter_(0, positions, best[own, rank])


def _merits(left: Tensor, right: Tensor, sizes: Sequence[int], weights: Sequence[float]) -> Tensor:
    squares = (left.flatten(0, 1) @ right.flatten(0, 1).T).square_().view(*left.shape[:2], *right.shape[:2])
    total, merit = squares.new_zeros(2, left.shape[1], right.shape[1])
    for size in range(1, sizes[-1] + 1):
        total += squares[size - 1, :, size - 1]
        for other in range(size - 1):
            total.add_(squares[size - 1, :, other]).add_(squares[other, :, size - 1])
        if size in sizes:
            torch.maximum(merit, total * weights[sizes.index(size)], out=merit)
    return merit


def decoded(codes: Tensor, dim: int) -> Tensor:
    """The pairs, (P, 2), whose codes are ``i * dim + j``."""
    return torch.stack([codes // dim, codes % dim], dim=1)


def best_of_each_column(pairs: Tensor, merit: Tensor, count: int) -> Tensor:
    """Which of the `pairs` are among the `count` best of either of their ends."""
    falling = merit.argsort(descending=True, stable=True)
    ends, places = pairs[falling].flatten().sort(stable=True)
    ranks = torch.arange(len(ends), device=ends.device) - torch.searchsorted(ends, ends)
    return torch.zeros_like(merit, dtype=torch.bool).index_fill_(0, falling[places[ranks < count] // 2], True)


def crossed_means(left: Tensor, right: Tensor, pairs: Tensor) -> Tensor:
    """(P, K, K): the mean of ``left_ia right_jb + right_ia left_jb``, from two (D, K, n) arrays."""
    dim, terms, rows = left.shape
    if dim * dim <= _DENSE_ADVANTAGE * len(pairs):
        whole = (left.flatten(0, 1) @ right.flatten(0, 1).T).view(dim, terms, dim, terms)
        return (whole[pairs[:, 0], :, pairs[:, 1]] + whole[pairs[:, 1], :, pairs[:, 0]].mT) / rows
    parts = []
    for i, j in (block.T for block in pairs.split(max(BLOCK_CELLS // (4 * terms * rows), 1))):
        half = row_products(left.index_select(0, i), right.index_select(0, j))
        parts.append(half + row_products(right.index_select(0, i), left.index_select(0, j)))
    return torch.cat(parts) / rows
