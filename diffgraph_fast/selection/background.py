"""Dependence that is spread thinly over many pairs, as a common factor's is.

No sparse graph accounts for it. A search would take an arbitrary few of those pairs for edges, and others
when one row changes. So where it is found, every test also conditions on the rest of the table.
"""

import numpy as np

from ..prepare.marginals import Floats

_ROWS_PER_COLUMN, _MAX_COLUMNS = 3, 120
_ROWS_PER_FACTOR, _MAX_FACTORS = 10, 20
_MAX_COLUMNS_CHECKED = 100


def leftover_dependence(scores: Floats, residuals: Floats, neighbours: list[tuple[int, ...]]) -> float:
    """A z-score for how well columns are predicted by all others, beyond their neighbours.

    `scores` and `residuals` are (D, n), with a mean square of 1. This pools each column's score test
    for a ridge regression.
    """
    dim, count = scores.shape
    correlations = scores @ scores.T / count
    total = 0.0
    checked = range(0, dim, -(-dim // _MAX_COLUMNS_CHECKED))
    for column in checked:
        given = np.array(neighbours[column], dtype=np.intp)
        rest = np.setdiff1d(np.arange(dim), [column, *given])
        across = correlations[np.ix_(given, rest)]
        inverse = np.linalg.pinv(correlations[np.ix_(given, given)], hermitian=True)
        left = correlations[np.ix_(rest, rest)] - across.T @ inverse @ across
        observed = np.sum(np.square(scores @ residuals[column])[rest]) * (count - 1 - len(given)) / count**2
        total += (observed - np.trace(left)) / np.sqrt(2 * np.sum(left**2) + 1e-12)
    return total / np.sqrt(len(checked))


class Background:
    """Regressors that stand for all other columns: those columns themselves or, if many, their factors."""

    def __init__(self, basis: Floats) -> None:
        self._scores, self._sizes = basis[:, 0], basis[:, 1]
        dim, count = self._scores.shape
        self._loadings = np.eye(dim)
        if dim > min(count // _ROWS_PER_COLUMN, _MAX_COLUMNS):
            spectrum, axes = np.linalg.eigh(self._scores @ self._scores.T / count)
            # Marchenko and Pastur's edge: smaller eigenvalues are what noise gives.
            factors = np.count_nonzero(spectrum > (1 + np.sqrt(dim / count)) ** 2)
            self._loadings = axes[:, -np.clip(factors, 1, min(count // _ROWS_PER_FACTOR, _MAX_FACTORS)) :].T
        self._factors, self._total_size = self._loadings @ self._scores, self._sizes.sum(axis=0)

    def without(self, pair: tuple[int, ...], given: tuple[int, ...]) -> Floats:
        """(terms, n), from the columns outside `pair` and `given`. The last is their common magnitude."""
        known = [*pair, *given]
        factors = self._factors - self._loadings[:, known] @ self._scores[known]
        size = (self._total_size - self._sizes[known].sum(axis=0)) * (len(known) < len(self._sizes))
        return np.vstack([factors, size])
