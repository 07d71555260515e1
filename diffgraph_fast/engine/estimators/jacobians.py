"""From probes' responses to Hessians and their errors.

A Jacobian is its fit, plus the products of the fit's residuals with the directions. The second term makes
every entry unbiased, and is all that later blocks of probes add to. With K of the N orthogonal directions, an
entry's error has the variance ``(1 / K - 1 / N)`` times the squares of what the fit missed in its row.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.interface import Backend, Finish
from ...kernels.symmetry import weighted_mean
from ..directions import SPARE_COLUMNS
from ..partners.pilot import Fit, Structure
from ..partners.regression import Sample, entries_at

# The mean size of a normal variable over its spread, and the same for the root mean square of two of them.
_MEAN_SIZE, _MEAN_SIZE_OF_TWO = math.sqrt(2 / math.pi), math.sqrt(math.pi) / 2


def centred(design: Tensor, responses: Tensor) -> Sample:
    """`design` has its spare columns still."""
    return Sample(
        *(rows - rows.mean(dim=2, keepdim=True) for rows in (design[:, :-SPARE_COLUMNS], responses))
    )


class Listed(NamedTuple):
    """The entries that are wanted, if not all are."""

    pairs: Tensor  # as `Moments` lists them
    both: Tensor  # those, and then the same the other way round
    slots: Tensor | None  # where `both` are among the partners

    @classmethod
    def of(cls, pairs: Tensor, structure: Structure | None) -> "Listed":
        both = torch.cat([pairs, pairs.flip(1)])
        return cls(pairs, both, structure and structure.partners.slots_of(both))


class Jacobians:
    """The sums of some anchors' probes. Without a `structure`, all the directions must be added.

    `design` is (A, D + SPARE_COLUMNS, K) and `responses` (A, D, K). There are `size` directions in all.
    """

    def __init__(
        self,
        backend: Backend,
        structure: Structure | None,
        listed: Listed | None,
        design: Tensor,
        responses: Tensor,
        size: int,
    ) -> None:
        self._backend, self._size = backend, size
        self._pairs = None if listed is None else listed.pairs
        self._both = None if listed is None else listed.both
        self._slots = None if listed is None else listed.slots
        self._dim, self.count = responses.shape[1:]
        own = design[:, : self._dim]
        self._centres = own.mean(dim=2, keepdim=True), responses.mean(dim=2, keepdim=True)
        sample = Sample(own - self._centres[0], responses - self._centres[1])
        self._fit: Fit | None = None
        residuals = sample.responses
        if structure is not None:
            self._fit, residuals = structure.fit(backend, sample)
        self._freedom = torch.zeros_like(responses[:, :, 0]) if self._fit is None else self._fit.freedom
        # New probes would leave larger residuals than the fitted ones, as in generalised cross-validation.
        self._missed = (residuals.norm(dim=2) * self.count / (self.count - self._freedom)).square_()
        self._sums = self._products(residuals, sample.design)
        self._spare_sums = residuals @ design[:, self._dim :].mT

    def add(self, design: Tensor, responses: Tensor) -> None:
        own, residuals = design[:, : self._dim].contiguous(), responses - self._centres[1]
        if self._fit is not None:
            residuals -= self._fit.times(own - self._centres[0])
        self.count += design.shape[2]
        self._missed += residuals.norm(dim=2).square_()
        self._sums += self._products(residuals, own)
        self._spare_sums.baddbmm_(residuals, design[:, self._dim :].mT)

    def finish(self, shrunk: bool) -> Finish:
        """If `shrunk`, the residuals count only along the directions that were probed.

        That lowers the error of one Hessian. Statistics need the residuals whole, so that their errors
        average out, and the floor is for those.
        """
        count, size, fit = self.count, self._size, self._fit
        gains = 1 / (count - self._freedom * (1 - count / size))
        spare_squares = (self._spare_sums.square().mean(dim=2) * gains.square()).double() + 1e-100
        if count == size:
            variances = spare_squares / _MEAN_SIZE_OF_TWO**2
        else:
            variances = self._missed.double() * ((1 / count - 1 / size) / count) + 1e-100
            # The model's rounding does not cancel as the directions fill up, which the spare columns show.
            variances *= (spare_squares / variances).mean(dim=1, keepdim=True).clamp_(min=1)
        gains *= count / size if shrunk else 1.0
        values = self._sums * (gains[:, :, None] if self._both is None else gains[:, self._both[:, 0]])
        if fit is not None:
            if fit.left.shape[2]:
                values += self._products(fit.left, fit.right)
            if self._slots is None:
                fit.partners.add_to(values, fit.slopes)
            else:
                values += entries_at(fit.slopes, self._slots)

        terms = variances.new_zeros(len(variances), 4, self._dim)
        divisors, _, u, w = terms.unbind(1)
        if count == size:
            # Two spare columns tell the rows' errors too roughly to weight by.
            divisors += 2
            u += variances * _MEAN_SIZE**2
            w += 1
            return Finish(self._symmetrised(values, None), terms, 1.0, 0.0, self._pairs)
        divisors += variances
        u += variances * (_MEAN_SIZE**2 / 2)
        w += variances
        return Finish(self._symmetrised(values, variances), terms, 1.0, 0.0, self._pairs)

    def _products(self, left: Tensor, right: Tensor) -> Tensor:
        return (
            left @ right.mT if self._both is None else self._backend.listed_products(left, right, self._both)
        )

    def _symmetrised(self, values: Tensor, variances: Tensor | None) -> Tensor:
        """Entries (i, j) and (j, i), averaged: by their rows' `variances`, if those are given."""
        own, other = (values, values.mT) if self._pairs is None else values.chunk(2, dim=1)
        if variances is None:
            return torch.lerp(own, other, 0.5).double().contiguous()
        variances = variances.float().clamp_(min=1e-37)
        if self._pairs is None:
            return self._backend.symmetrised(values, variances)
        return weighted_mean(own, other, variances[:, self._pairs[:, 0]], variances[:, self._pairs[:, 1]])
