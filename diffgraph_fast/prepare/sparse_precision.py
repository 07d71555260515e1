"""Covariance selection for normal rows that are observed only up to a common level, as log-ratios are.

The search is stepwise: entries of the precision matrix enter by score tests and leave by Wald tests, and each
set of entries is fitted by Fisher scoring.
With w the precision's row sums and s their sum, ``x - w'x / s`` does not depend on the level. Its covariance
is the inverse of the precision, less 1 / s, and takes the place of the usual one in all of the formulas.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf
from scipy.special import ndtri

from .marginals import Floats

Entries = tuple[NDArray[np.intp], ...]

_ROUNDS, _SCORING_STEPS, _HALVINGS = 30, 8, 12
_MAX_ENTRIES, _CANDIDATES_PER_COLUMN = 1500, 5
# With few columns the search has local optima, so it runs from as many starts as make this many entries.
_ENTRIES, _MAX_STARTS = 2000, 16
# The family-wise error rate of the tests.
_LEVEL = 0.1
# A prior of independence, as strong as this many rows, decides what the ratios do not identify.
_PRIOR_ROWS = 2.0


class _Fit(NamedTuple):
    precision: Floats
    loss: float  # twice the negative log likelihood of a row
    covariance: Floats  # of the ratios
    gradient: Floats


def _information(fit: _Fit, first: Entries, second: Entries) -> Floats:
    left, right = fit.covariance[first[0]], fit.covariance[first[1]]
    return left[:, second[0]] * right[:, second[1]] + left[:, second[1]] * right[:, second[0]]


def _leading(merits: Floats, least: float) -> NDArray[np.bool_]:
    """The entries above `least` that are the largest of their row and their column."""
    best = merits.max(axis=1)
    return np.asarray((merits > least) & (merits >= np.maximum(best, best[:, None])))


class _Search:
    def __init__(self, observed: Floats, rows: int) -> None:
        self.rows, self.dim = rows, len(observed)
        self.variances = observed.diagonal().clip(min=1e-9 * observed.trace() + 1e-30)
        self.observed = observed + np.diag(self.variances - observed.diagonal())
        self.cut = -ndtri(_LEVEL / (self.dim * (self.dim - 1)))

    def evaluated(self, precision: Floats) -> _Fit:
        """The loss is infinite if `precision` is not positive definite."""
        root, failed = dpotrf(precision)
        if failed:
            return _Fit(precision, np.inf, precision, precision)
        total, share = precision.sum(), _PRIOR_ROWS / self.rows
        pull = self.observed @ (weights := precision.sum(axis=1) / total)
        seen = self.observed - pull - pull[:, None] + weights @ pull + np.diag(share * self.variances)
        loss = np.sum(seen * precision) - 2 * (1 + share) * np.log(root.diagonal()).sum() + np.log(total)
        covariance = (1 + share) * cho_solve((root, False), np.eye(self.dim)) - 1 / total
        return _Fit(precision, loss, covariance, seen - covariance)

    def fitted(self, fit: _Fit, free: Entries) -> tuple[_Fit, NDArray]:
        """The best fit in the `free` entries, and the inverse of their information."""
        for _ in range(_SCORING_STEPS):
            inverse, step = np.linalg.inv(_information(fit, free, free)), np.zeros(fit.precision.shape)
            step[free] = inverse @ fit.gradient[free]
            step, before = step + step.T, fit.loss
            trials = (self.evaluated(fit.precision - step / 2**k) for k in range(_HALVINGS))
            fit = next((trial for trial in trials if trial.loss <= before), fit)
            if (before - fit.loss) * self.rows < 1:
                break
        return fit, inverse

    def z_scores(self, fit: _Fit, free: Entries, inverse: Floats) -> Floats:
        """(D, D): Wald's for the free entries, and the score test's for the likeliest of the others."""
        spreads = fit.covariance.diagonal()
        variances = np.outer(spreads, spreads) + fit.covariance**2
        rough = np.triu(fit.gradient**2 / variances, 1)
        best = np.divmod(np.argsort(-rough, axis=None)[: _CANDIDATES_PER_COLUMN * self.dim], self.dim)
        across, squares = _information(fit, best, free), np.zeros(rough.shape)
        explained = ((across @ inverse) * across).sum(axis=1) / variances[best]
        squares[best] = rough[best] / (1 - explained).clip(min=1e-3)
        squares[free] = fit.precision[free] ** 2 / np.abs(inverse.diagonal())
        return np.sqrt(self.rows * (np.triu(squares, 1) + np.triu(squares, 1).T))

    def run(self, start: Floats, rng: np.random.Generator, wander: float) -> tuple[float, Floats]:
        """A penalised loss and its precision. `wander` randomises the first choices of entries."""
        fit, edges, tried = self.evaluated(start), (start != 0) & ~np.eye(self.dim, dtype=bool), set[bytes]()
        best = np.inf, fit.precision
        while (
            edges.tobytes() not in tried
            and len(tried) < _ROUNDS
            and edges.sum() / 2 + self.dim <= _MAX_ENTRIES
        ):
            tried.add(edges.tobytes())
            free = np.nonzero(np.triu(edges) | np.eye(self.dim, dtype=bool))
            fit, inverse = self.fitted(fit, free)
            if (loss := fit.loss * self.rows + self.cut**2 * edges.sum() / 2) < best[0]:
                best = loss, fit.precision
            z_scores, blur = self.z_scores(fit, free, inverse), rng.standard_normal(edges.shape)
            gains = (
                z_scores * (~edges & (z_scores > self.cut)) * np.exp((blur + blur.T) * wander / len(tried))
            )
            # The clearest go first, since the level's error makes weak entries of its own.
            edges = (edges | _leading(gains, gains.max() / 2)) & ~_leading(edges * (self.cut - z_scores), 0)
            # Moving an entry onto the diagonal keeps the matrix positive definite.
            dropped, sizes = fit.precision * ~edges, np.sqrt(fit.precision.diagonal())
            fit = self.evaluated(fit.precision * edges + np.diag(np.abs(dropped) @ (1 / sizes) * sizes))
        return best


def sparse_precision(centred: Floats, rng: np.random.Generator, start: Floats | None = None) -> Floats:
    """The rows and the columns of `centred`, (n, D), have means of zero."""
    rows, dim = centred.shape
    search = _Search(centred.T @ centred / rows, rows)
    runs = min(max(_ENTRIES // dim**2, 1), _MAX_STARTS) if start is None else 1
    start = np.diag(1 / search.variances) if start is None else start
    return min((search.run(start, rng, float(run > 0)) for run in range(runs)), key=lambda found: found[0])[1]
