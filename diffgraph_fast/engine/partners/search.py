"""Finds each coordinate's partners from a sample, with no knowledge of how the variables are laid out.

A pair's statistic is its slope in standard errors, averaged over its two directions. Its mean square over the
anchors is chi-squared if the pair is not linked, and its evidence is what it has above a quantile of that.
"""

from collections.abc import Callable

import torch
from scipy.special import chdtri
from torch import Tensor

from ...kernels.interface import MOST_SLOTS, Backend
from .regression import Partners, Sample, distinct_pairs, entries_at, ranked

# How many of a coordinate's unlinked pairs pass by chance. A false partner costs little, but with few anchors
# it takes more than its share of the residual, which would lower the floor.
_FALSE_PARTNERS_PER_ANCHOR, _MOST_FALSE_PARTNERS = 0.1, 2.0
_TILE = 512
# A residual under this share of its responses is mostly float32 rounding, which must not choose partners.
_ROUNDING = 2.0**-15


def most_partners(draws: int) -> int:
    """Each partner costs a degree of freedom, and a quarter of them can be spared."""
    return max(min(draws // 4, MOST_SLOTS - 1), 1)


def next_partners(
    backend: Backend,
    sample: Sample,
    partners: Partners,
    slopes: Tensor,
    residuals: Tensor,
    candidates: Tensor | None,
    advance: Callable[[int], object],
) -> Partners:
    """Better partners, from a regression on the present ones. With no `candidates`, all pairs count."""
    anchors, dim, draws = residuals.shape
    sizes = (
        residuals.norm(dim=2).add_(sample.responses.norm(dim=2), alpha=_ROUNDING).clamp_(min=1e-30)[..., None]
    )
    residuals, most = residuals / sizes, most_partners(draws)
    rivals = dim if candidates is None else 2 * len(candidates) / dim
    false = min(_FALSE_PARTNERS_PER_ANCHOR * anchors, _MOST_FALSE_PARTNERS)
    bar = float(chdtri(anchors, min(false / max(rivals, 1), 0.25))) / anchors
    if candidates is None:
        found = _screen(sample.design, residuals, bar, most, advance)
        candidates = distinct_pairs(torch.cat([found, partners.pairs()]), dim)

    both = torch.cat([candidates, candidates.flip(1)])
    slopes = slopes * (draws - partners.freedom()[:, None]) / sizes
    statistics = backend.listed_products(residuals, sample.design, both.int())
    statistics += entries_at(slopes, partners.slots_of(both))
    evidence = statistics.view(anchors, 2, -1).sum(dim=1).square_().mean(dim=0) / 2 - bar
    # A row's own regression sees half of the evidence.
    return Partners.strongest(candidates[evidence > 0], evidence[evidence > 0] / 2, dim, most)


def _screen(
    design: Tensor, residuals: Tensor, bar: float, most: int, advance: Callable[[int], object]
) -> Tensor:
    """The pairs above the `bar` that could be among a coordinate's `most`, found a tile at a time."""
    anchors, dim, _ = design.shape
    pairs, squares, count = [design.new_zeros(0, 2, dtype=torch.long)], [design.new_zeros(0)], 0
    for top in range(0, dim, _TILE):
        rows = slice(top, top + _TILE)
        for left in range(0, top + 1, _TILE):
            columns, total = slice(left, left + _TILE), None
            for own, offsets in zip(residuals, design, strict=True):
                tile = (own[rows] @ offsets[columns].T).addmm_(offsets[rows], own[columns].T)
                total = tile.square_() if total is None else total.addcmul_(tile, tile)
            assert total is not None
            places = ((total.tril_(-1) if left == top else total) > 2 * anchors * bar).nonzero()
            squares.append(total[places[:, 0], places[:, 1]])
            pairs.append(places + places.new_tensor([top, left]))
            advance(total.numel())
            if (count := count + len(places)) > 4 * most * dim:
                pairs, squares = ([part] for part in _pruned(torch.cat(pairs), torch.cat(squares), most))
                count = len(pairs[0])
        # Thousands of small arrays between the freed tiles would keep the allocator from reusing those.
        pairs, squares = [torch.cat(pairs)], [torch.cat(squares)]
    return _pruned(pairs[0], squares[0], most)[0]


def _pruned(pairs: Tensor, squares: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The pairs that are among the first `most`, or the one after them, at either end."""
    if not len(pairs):
        return pairs, squares
    rows, _, falling, ranks = ranked(pairs, squares)
    least = squares.new_zeros(int(pairs.max()) + 1).index_add_(0, rows, falling * (ranks == most))
    kept = squares >= least[pairs].amin(dim=1)
    return pairs[kept], squares[kept]
