"""How strongly a category depends on another column, given their neighbours, and whether that differs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..independence.gcm import residuals_of
from ..independence.retests import Retests
from ..numerics.least_squares import orthonormalised
from ..prepare.marginals import Floats
from ..prepare.scores import Scores

# Of a column of numbers, these many functions count: one for its mean, and one for its spread.
_FUNCTIONS = 2


class Association(NamedTuple):
    """The orthonormal residuals of either end's functions, in the rows that count."""

    first: Floats
    second: Floats
    freedom: float

    def correlations(self) -> Floats:
        return self.first @ self.second.T / max(self.first.shape[1], 1)

    def strength(self) -> float:
        """The first canonical correlation, less what chance adds to it."""
        chance = (len(self.first) + len(self.second) - 1) / self.freedom
        return float(np.sqrt(np.clip(np.linalg.norm(self.correlations(), 2) ** 2 - chance, 0, 1 - 1e-6)))

    def second_moments(self) -> Floats:
        products = (self.first[:, None] * self.second).reshape(-1, self.first.shape[1])
        return products @ products.T / max(products.shape[1], 1)


def associations(
    scores: Scores, edges: NDArray[np.int64], is_confounded: bool
) -> Iterator[tuple[int, Association]]:
    """Those of the `edges` that have a category at one end, each with its position."""
    if not len(wanted := np.flatnonzero(scores.has_category(edges))):
        return
    with torch.autocast("cpu", enabled=False):
        basis, jobs, confounders = Retests(len(scores.values), edges, edges[wanted], is_confounded).on(scores)
        for batch in residuals_of(basis, jobs, confounders):
            sizes = [
                width or min(_FUNCTIONS, batch.values.shape[2]) for width in basis.widths_of(batch.pairs)
            ]
            for k, number in enumerate(batch.numbers):
                ends = (
                    batch.values[k]
                    if batch.used is None or not batch.used[k].any()
                    else batch.values[k][..., batch.used[k] > 0]
                )
                first, second = (
                    orthonormalised(end[None, :size].double())[0].numpy()
                    for end, size in zip(ends, sizes, strict=True)
                )
                yield int(wanted[number]), Association(first, second, float(batch.freedom[k]))


def difference_p_value(a: Association, b: Association, slack: float) -> float:
    """A Wald test that two samples have the same correlations, to within `slack` times their size."""
    shape = tuple(map(min, a.correlations().shape, b.correlations().shape))
    a, b = (Association(each.first[: shape[0]], each.second[: shape[1]], each.freedom) for each in (a, b))
    first, second = a.correlations().ravel(), b.correlations().ravel()
    pooled = (a.second_moments() * a.freedom + b.second_moments() * b.freedom) / (a.freedom + b.freedom)
    # As in the tests of independence, no variance is taken to be under 1.
    spreads, axes = np.linalg.eigh(pooled)
    allowed = slack**2 * min(first @ first, second @ second)
    variances = spreads.clip(min=1) * (1 / a.freedom + 1 / b.freedom) + allowed
    return float(chdtrc(len(first), np.sum(((first - second) @ axes) ** 2 / variances)))
