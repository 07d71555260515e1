"""Learns the partners from a job's first anchors, and fits any anchor with them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...helpers.progress import progress_bar
from ...kernels.interface import Backend
from .factors import Factors, factors_of
from .regression import FLAT_PRIOR, Partners, Sample, distinct_pairs, regress
from .search import most_partners, next_partners

# Each round's regression takes out the partners that hid weaker ones, and sharpens the factors.
_ROUNDS, _FACTOR_ROUNDS = 3, 2
# A pilot holds about the first number of cells, and up to the second in order to have the fewest anchors.
_PILOT_CELLS, _MOST_CELLS, _FEWEST_ANCHORS, _MOST_ANCHORS = 2**23, 2**25, 4, 16
# What the search holds for each number in its sample.
PILOT_BYTES_PER_CELL = 32
# Screening all pairs costs D^2. Beyond this size, listed pairs are the only candidates.
_MOST_SCREENED = 4096


def pilot_size(count: int, dim: int, draws: int) -> int:
    fewest = min(_FEWEST_ANCHORS, max(_MOST_CELLS // (dim * draws), 1))
    return min(max(_PILOT_CELLS // (dim * draws), fewest), _MOST_ANCHORS, count)


def candidates_among(pairs: Tensor | None, dim: int) -> Tensor | None:
    """The pairs in which partners are sought, when the entries of `pairs` are wanted. None is all of them."""
    return None if pairs is None or dim <= _MOST_SCREENED else distinct_pairs(pairs, dim)


class Fit(NamedTuple):
    """Each anchor's Jacobian, as a sparse matrix plus ``left @ right.mT``."""

    partners: Partners
    slopes: Tensor  # (A, D, S)
    left: Tensor  # (A, D, R)
    right: Tensor
    freedom: Tensor  # (A, D): the degrees of freedom that a row has used, its mean included

    def times(self, design: Tensor) -> Tensor:
        return self.partners.times(self.slopes, design).baddbmm_(self.left, self.right.mT @ design)


class Structure(NamedTuple):
    """What all anchors of a level share."""

    partners: Partners
    has_factors: bool
    # (P, 2): the partners, and the strongest pairs among those that the factors explain.
    notable_pairs: Tensor

    @classmethod
    def of_links(cls, links: Tensor, dim: int, draws: int) -> "Structure":
        """A coordinate with too many links gets no partner, and leaves each link to its other end."""
        pairs = distinct_pairs(links, dim)
        evidence = torch.full((len(pairs),), FLAT_PRIOR, dtype=torch.float32, device=pairs.device)
        return cls(Partners.strongest(pairs, evidence, dim, most_partners(draws)), False, pairs)

    @classmethod
    def learnt(
        cls,
        backend: Backend,
        sample: Sample,
        candidates: Tensor | None,
        low_rank: bool,
        progress: bool | None,
    ) -> "Structure":
        dim = sample.design.shape[1]
        partners, factors, found = Partners.alone(dim, sample.design.device), None, []
        shown = False if progress is False or candidates is not None else None
        with progress_bar(shown, _ROUNDS * dim * dim // 2, "Finding partners", " pairs") as bar:
            for number in range(_ROUNDS):
                slopes, residuals = _regressed(backend, sample, partners, factors)
                factors, seen = factors_of(residuals) if low_rank else None, sample
                # A hub looks like a factor, so it must have its chance to be a partner first.
                if factors is not None and number:
                    seen, residuals = Sample(*map(factors.whitened, sample)), factors.whitened(residuals)
                partners = next_partners(backend, seen, partners, slopes, residuals, candidates, bar.update)
                found.append(partners.pairs())
                del seen, residuals
        notable = found[-1] if factors is None else distinct_pairs(torch.cat([found[0], found[-1]]), dim)
        return cls(partners, factors is not None, notable)

    def fit(self, backend: Backend, sample: Sample) -> tuple[Fit, Tensor]:
        """The fit, and its residuals."""
        partners, factors = self.partners, None
        slopes, residuals = regress(backend, sample, partners)
        for _ in range(_FACTOR_ROUNDS * self.has_factors):
            factors = factors_of(residuals)
            slopes, residuals = _regressed(backend, sample, partners, factors)
        freedom = (1 + partners.freedom()).expand(len(slopes), -1)
        if factors is None:
            return Fit(partners, slopes, slopes[:, :, :0], slopes[:, :, :0], freedom), residuals
        left, right = factors.low_rank(sample.design, residuals)
        residuals.baddbmm_(left, right.mT @ sample.design, alpha=-1)
        return Fit(
            partners, slopes, left, right, freedom + factors.shares.sum(dim=1, keepdim=True)
        ), residuals


def _regressed(
    backend: Backend, sample: Sample, partners: Partners, factors: Factors | None
) -> tuple[Tensor, Tensor]:
    """The slopes, and residuals that still hold the factors."""
    if factors is None:
        return regress(backend, sample, partners)
    slopes = regress(backend, Sample(*map(factors.whitened, sample)), partners)[0]
    return slopes, partners.times(-slopes, sample.design).add_(sample.responses)
