"""Each coordinate's response, regressed on the offsets of its partners.

For a known pattern this needs a number of products that grows with the partners and not with D (Amsel, Chen,
Keles, Halikias, Musco and Musco, arXiv 2402.09379). The regression is a ridge regression, whose prior for a
partner shrinks to nothing as its evidence does. So the result moves smoothly with the data, and rounding
cannot change it by tipping a choice of partners.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ...kernels.interface import Backend

# The largest prior variance of a slope, over that of its estimate. It keeps float32 equations solvable.
FLAT_PRIOR = 1e6


class Sample(NamedTuple):
    """K draws at each of A anchors, as float32 (A, D, K), centred over the draws."""

    design: Tensor  # the offsets, with a variance near 1
    responses: Tensor

    def at(self, anchors: slice) -> "Sample":
        return Sample(self.design[anchors], self.responses[anchors])


class Partners(NamedTuple):
    """Each coordinate's partners, strongest first. Its first slot holds the coordinate itself."""

    columns: Tensor  # int32 (D, S)
    priors: Tensor  # (D, S): a slope's prior variance over that of its estimate, and 0 in an empty slot

    @classmethod
    def alone(cls, dim: int, device: torch.device) -> "Partners":
        index = torch.arange(dim, dtype=torch.int32, device=device)[:, None]
        return cls(index, torch.full((dim, 1), FLAT_PRIOR, dtype=torch.float32, device=device))

    @classmethod
    def strongest(cls, pairs: Tensor, evidence: Tensor, dim: int, most: int) -> "Partners":
        """At most `most` for each coordinate, from distinct `pairs`, (P, 2), with positive `evidence`.

        A prior is its pair's evidence less that of the first pair that is left out.
        """
        rows, columns, evidence, ranks = ranked(pairs, evidence)
        cut = evidence.new_zeros(dim).index_add_(0, rows, evidence * (ranks == most))
        kept = ranks < most
        rows, slots, priors = rows[kept], ranks[kept] + 1, (evidence - cut[rows])[kept]
        alone, width = cls.alone(dim, pairs.device), int(slots.max()) + 1 if len(slots) else 1
        result = cls(alone.columns.repeat(1, width), torch.nn.functional.pad(alone.priors, (0, width - 1)))
        result.columns[rows, slots], result.priors[rows, slots] = (
            columns[kept].int(),
            priors.clamp(max=FLAT_PRIOR),
        )
        return result

    def directed_pairs(self) -> Tensor:
        """int64 (D S, 2): each slot's coordinate and partner."""
        return (
            torch.stack([self.columns[:, :1].expand_as(self.columns), self.columns], dim=2)
            .flatten(0, 1)
            .long()
        )

    def pairs(self) -> Tensor:
        """int64 (P, 2): the distinct pairs i > j in which one is the other's partner."""
        return distinct_pairs(self.directed_pairs()[self.priors.flatten() > 0], len(self.columns))

    def freedom(self) -> Tensor:
        """(D,): the degrees of freedom that each regression uses."""
        return (self.priors / (1 + self.priors)).sum(dim=1)

    def slots_of(self, pairs: Tensor) -> Tensor:
        """For `pairs` (i, j), where j is in the flattened slots of i, or D S if it is not there."""
        dim, listed = len(self.columns), self.directed_pairs()
        codes, order = torch.where(self.priors.flatten() > 0, listed[:, 0] * dim + listed[:, 1], -1).sort()
        wanted = pairs[:, 0].long() * dim + pairs[:, 1]
        places = torch.searchsorted(codes, wanted).clamp_(max=len(codes) - 1)
        return torch.where(codes[places] == wanted, order[places], len(codes))

    def times(self, slopes: Tensor, rows: Tensor) -> Tensor:
        """The product of the sparse matrices with these `slopes`, (A, D, S), and `rows`, (A, D, K)."""
        starts = torch.arange(len(rows), device=rows.device)[:, None, None] * len(self.columns)
        bags, weights = (self.columns + starts).flatten(0, 1), slopes.flatten(0, 1)
        return embedding_bag(bags, rows.flatten(0, 1), per_sample_weights=weights, mode="sum").view_as(rows)

    def add_to(self, matrices: Tensor, slopes: Tensor) -> Tensor:
        """Add the sparse matrices to whole ones, (A, D, D)."""
        return matrices.scatter_add_(2, self.columns.long().expand_as(slopes), slopes)


def entries_at(slopes: Tensor, slots: Tensor) -> Tensor:
    """(A, P): the slopes in the places that `Partners.slots_of` gave, and 0 for a pair that has none."""
    return torch.nn.functional.pad(slopes.flatten(1), (0, 1))[:, slots]


def distinct_pairs(pairs: Tensor, dim: int) -> Tensor:
    """int64 (P, 2), with i > j, in rising order."""
    low, high = pairs.long().aminmax(dim=1)
    codes = (high * dim + low)[low != high].unique()
    return torch.stack([codes // dim, codes % dim], dim=1)


def ranked(pairs: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both directions of each pair: its row, its column, its evidence, and its rank in that row from 0."""
    evidence, order = evidence.repeat(2).sort(descending=True, stable=True)
    rows, columns = torch.cat([pairs, pairs.flip(1)])[order].T
    rows, order = rows.sort(stable=True)
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    return rows, columns[order], evidence[order], ranks


def regress(backend: Backend, sample: Sample, partners: Partners) -> tuple[Tensor, Tensor]:
    """The slopes, (A, D, S), and the residuals, (A, D, K)."""
    return backend.regress(*sample, partners.columns, partners.priors / sample.design.shape[2])
