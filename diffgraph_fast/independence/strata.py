"""The likelihood-ratio (G) test of two discrete columns, within each combination of some others' values.

A covariance averages over those combinations, and is swayed by single rows. Between categories, a link often
turns from one combination to the next, or shows only in a rare level.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, gammaln, xlogy

from ..prepare.covariates import Covariates
from ..prepare.scores import Scores
from ..tables.categories import MAX_LEVELS

# Up to this expected count, a cell's part in the mean of G is summed exactly, over counts up to the second.
_SPARSE, _MOST_COUNTED = 4, 20


class Strata:
    def __init__(self, scores: Scores) -> None:
        self._log_factorials = gammaln(np.arange(scores.values.shape[1] + 1) + 1)
        self._codes: dict[int, NDArray[np.intp]] = {}
        self._labels = (scores.covariates or Covariates.none(scores.values.shape[1])).labels
        self._levels: dict[int, int] = {}
        for column in np.flatnonzero(scores.is_discrete).tolist():
            values = scores.values[column]
            distinct = np.unique(values[seen := ~np.isnan(values)])
            if 0 < len(distinct) <= MAX_LEVELS:
                self._codes[column] = np.where(seen, np.searchsorted(distinct, values), -1)
                self._levels[column] = len(distinct)

    def coarsest(self, pair: Sequence[int], sides: Sequence[Sequence[int]]) -> Sequence[int] | None:
        """Of the `sides` that are discrete, the one with the fewest combinations. Each separates the pair."""
        usable = [side for side in sides if all(column in self._codes for column in (*pair, *side))]
        return min(usable, key=lambda side: math.prod(self._levels[column] for column in side), default=None)

    def p_value(self, pair: Sequence[int], given: Sequence[int]) -> float:
        """From the rows that have all these columns."""
        codes = np.array(
            [*(self._codes[column] for column in pair), self._labels, *map(self._codes.get, given)]
        )
        first, second, *rest = codes[:, (codes >= 0).all(axis=0)]
        if not len(first):
            return 1.0
        strata = np.zeros_like(first)
        for column in rest:
            strata = strata * (column.max() + 1) + column
            strata = (np.bincount(strata) > 0).cumsum()[strata] - 1
        shape = strata.max() + 1, first.max() + 1, second.max() + 1
        cells = np.ravel_multi_index((strata, first, second), shape)
        counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
        rows, columns = counts.sum(axis=2), counts.sum(axis=1)
        stratum, i, j = np.nonzero(rows[:, :, None] * columns[:, None])
        margins = rows[stratum, i], columns[stratum, j], rows.sum(axis=1)[stratum]
        seen = counts[stratum, i, j]
        statistic = 2 * xlogy(seen, seen * margins[2] / (margins[0] * margins[1])).sum()
        # Sparse cells would make the usual degrees of freedom wrong, so G's own mean takes their place.
        return float(chdtrc(max(self._null_mean(*margins), 1), max(statistic, 0)))

    def _null_mean(self, row: NDArray, column: NDArray, total: NDArray) -> float:
        """Of G, from each cell's margins. Its count is then hypergeometric."""
        expected, free = row * column / total, (row < total) & (column < total)
        dense, log = free & (expected > _SPARSE), self._log_factorials
        usual = (1 - row / total) * (1 - column / total) * total / np.maximum(total - 1, 1)
        r, c, n = (part[free & ~dense, None] for part in (row, column, total))
        k = np.arange(1, _MOST_COUNTED + 1)
        parts = np.array(np.broadcast_arrays(k, r - k, c - k, n - r - c + k))
        chances = (
            log[r] + log[c] + log[n - r] + log[n - c] - log[n] - log[parts.clip(0, len(log) - 1)].sum(axis=0)
        )
        chances = np.exp(np.where((parts >= 0).all(axis=0), chances, -np.inf))
        return float(
            (usual * (1 + 1 / (6 * expected)))[dense].sum()
            + 2 * (chances * k * np.log(k * n / (r * c))).sum()
        )
