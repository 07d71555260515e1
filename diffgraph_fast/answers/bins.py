"""Two columns as a table of counts, from which no single row can be read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..prepare.marginals import Floats
from ..prepare.prepared import Prepared

# A cell, or a value on an axis, is shown only if it has this many rows.
FEWEST_ROWS = 5
MOST_BINS = 10
# A column gets a bin for each value if so few values hold this share of it, as a rating's do.
_MOST_VALUES, _COVERED = 15, 0.9
# Otherwise the bins are even in its normal scores, between this number and its negative.
_REACH = 2.2


class Axis(NamedTuple):
    """Bin k is drawn at k."""

    bins: NDArray[np.intp]  # of each row, and -1 for none
    size: int
    ticks: list[float]
    labels: list[str]

    @classmethod
    def of(cls, prepared: Prepared, node: int, most: int = MOST_BINS) -> "Axis":
        values = prepared.examples[:, node]
        seen = values[~np.isnan(values)]
        common, counts = np.unique(seen, return_counts=True)
        common, counts = common[counts >= FEWEST_ROWS], counts[counts >= FEWEST_ROWS]
        if (category := next((c for c in prepared.rows.categories if c.column == node), None)) is not None:
            return cls._of_values(values, common, [category.names[int(code)] for code in common])
        if len(common) <= _MOST_VALUES and counts.sum() >= _COVERED * len(seen):
            return cls._of_values(values, common, [f"{value:.6g}" for value in common])
        cuts = _round_cuts(seen, min(max(round(len(seen) ** (1 / 3)), 2), most))
        bins = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
        return cls(bins, len(cuts) + 1, [k + 0.5 for k in range(len(cuts))], [f"{cut:.12g}" for cut in cuts])

    @classmethod
    def _of_values(cls, values: Floats, common: Floats, labels: Sequence[str]) -> "Axis":
        bins = np.where(np.isin(values, common), np.searchsorted(common, values), -1)
        return cls(bins, max(len(common), 1), list(range(len(common))), list(labels))


def _round_cuts(values: Floats, bins: int) -> Floats:
    """Quantiles that are rounded to a fraction of their spacing, so that they give away no row's value."""
    reach = _REACH * min(bins / MOST_BINS + 0.2, 1)
    marks = np.unique(np.quantile(values, ndtr(np.linspace(-reach, reach, bins + 1))))
    steps = np.diff(marks)
    if len(marks) < 3:
        marks, steps = np.array([0, marks.mean(), 0]), np.full(2, np.ptp(values) / 4 or 1)
    units = 10 ** np.floor(np.log10(np.minimum(steps[1:], steps[:-1]) / 2))
    return np.unique((marks[1:-1] / units).round() * units + 0.0)


def binned(x: Axis, y: Axis, values: NDArray) -> tuple[NDArray[np.intp], Floats]:
    """Each cell's rows and their mean of `values`, (y.size, x.size). Both are 0 if it has too few."""
    used = (x.bins >= 0) & (y.bins >= 0) & ~np.isnan(values)
    cells, shape = (y.bins * x.size + x.bins)[used], (y.size, x.size)
    counts, sums = (np.bincount(cells, each, y.size * x.size).reshape(shape) for each in (None, values[used]))
    shown = counts >= FEWEST_ROWS
    return counts * shown, np.where(shown, sums / counts.clip(min=1), 0)
