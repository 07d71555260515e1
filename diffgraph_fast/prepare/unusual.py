"""Finds cells that may not belong in a table: a few rows that stand apart, and spikes of one value."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc

from .marginals import Floats, Singles

# A set that stands apart has at most this share of the rows. The next so many show what the tail is like.
_FEW, _TAIL = 0.08, 0.12
# The chance with which a smooth tail gives a set, for a measure of whole rows and for a single column.
_ROW_CHANCE, _COLUMN_CHANCE = 0.02, 1e-3
_FEWEST_ROWS = 40
_GOLDEN = (5**0.5 - 1) / 2
# A spike has this many rows, and this many times those of the values on either side of it, beyond chance.
_SPIKE_ROWS, _SPIKE_SHARE, _TALLER, _BESIDE = 5, 0.01, 2.0, 2
# A column with fewer values is a rating or a flag, in which any value can be common.
_MANY_VALUES = 10
# A lowest or highest value that holds more than this share is data, as the zeros of sparse counts are.
_MASS_AT_AN_END = 0.35


def _standing_apart(ordered: Floats, chance: float) -> NDArray[np.intp]:
    """For each row of `ordered`, which holds falling logarithms, how many of the first stand apart.

    In a tail that falls as a power, as heavy ones do, k times the k-th gap is exponential with a mean that
    does not depend on k (Hill, 1975). A set stands apart if its last gap, or its gaps together, are too wide.
    """
    gaps = -np.diff(ordered, axis=1) * np.arange(1, ordered.shape[1])
    few = max(int(gaps.shape[1] * _FEW / (_FEW + _TAIL)), 1)
    tail = gaps[:, few:]
    # Where values tie, a few gaps are wide and the rest are none, so their mean square counts too.
    mean = tail.mean(axis=1, keepdims=True)
    usual = np.maximum(mean, np.square(tail).mean(axis=1, keepdims=True) / (2 * mean).clip(min=1e-30))
    gaps, sizes = gaps[:, :few] / np.where(usual > 0, usual, np.inf), np.arange(1, few + 1)
    by_gap, together = np.exp(-gaps) * few, gammaincc(sizes, gaps.cumsum(axis=1)) * np.log(3 * few)
    counts = np.where(together.min(axis=1) < chance, together.argmin(axis=1) + 1, 0)
    return np.where(by_gap.min(axis=1) < chance, ((by_gap < chance) * sizes).max(axis=1), counts)


def _furthest(sizes: NDArray, chance: float) -> NDArray[np.bool_]:
    """(K, n): the rows that stand apart by each of K positive measures."""
    tail = max(int((_FEW + _TAIL) * sizes.shape[1]), _FEWEST_ROWS // 2)
    ordered = np.sort(sizes, axis=1)[:, : -tail - 1 : -1].astype(float)
    counts = _standing_apart(np.log(ordered.clip(min=1e-30)), chance)
    return np.asarray(sizes > np.take_along_axis(ordered, counts[:, None], axis=1))


def rows_apart(values: Floats, scores: Singles) -> list[NDArray[np.intp]]:
    """Sets of rows, the surest first. Both arrays are (D, n): in their own units, and as normal scores."""
    if values.shape[1] < _FEWEST_ROWS or len(values) < 2:
        return []
    seen, scores = ~np.isnan(scores), np.nan_to_num(scores)
    counts = seen.sum(axis=0).clip(min=1)
    # In the columns' own units, a row in the wrong unit is far out in several. In ranks it is at the ends of
    # them all or, if it is too small, in the middle.
    middles = np.take_along_axis(
        values, np.where(seen, np.abs(scores), np.inf).argmin(axis=1)[:, None], axis=1
    )
    distances = np.nan_to_num(np.abs(values - middles))
    steps = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
    # Counts are spread within their step, or each step would be a gap.
    within = 0.5 + np.arange(values.shape[1]) * _GOLDEN % 1
    far = _furthest(distances + np.nan_to_num(steps, posinf=1) * within, _COLUMN_CHANCE)
    far &= (distances > 0).mean(axis=1, keepdims=True) > _FEW + _TAIL  # or its tail is only its few values
    whole = counts > len(values) / 2
    squares = np.square(scores).sum(axis=0) / counts
    measures = np.array([squares, 1 / squares.clip(min=1e-12), np.abs(scores.sum(axis=0)) / counts]) * whole
    sets = [far.sum(axis=0) >= max(2, 0.02 * len(values)), *_furthest(measures, _ROW_CHANCE)]
    sets = [each for each in sets if each.mean() <= _FEW]
    return [np.array(rows) for rows in dict.fromkeys(tuple(np.flatnonzero(each)) for each in sets) if rows]


def spikes(values: Floats) -> dict[int, float]:
    """By column, a value that is far more common than those around it, as one that filled gaps is."""
    count, found = values.shape[1], {}
    least, ordered = max(_SPIKE_ROWS, int(_SPIKE_SHARE * count)), np.sort(values, axis=1)
    has_mass = (ordered[:, :1] == values).mean() > _MASS_AT_AN_END
    for column in np.flatnonzero(
        (ordered[:, least - 1 :] == ordered[:, : max(count - least + 1, 0)]).any(axis=1)
    ):
        if (value := _spike(ordered[column], has_mass)) is not None:
            found[int(column)] = value
    return found


def _spike(ordered: Floats, is_sparse: bool) -> float | None:
    ordered = ordered[~np.isnan(ordered)]
    firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    levels, counts = ordered[firsts], np.diff(firsts, append=len(ordered))
    if len(odd := np.flatnonzero(levels % 1)) == 1 and len(levels) > 2 and counts[odd[0]] >= _SPIKE_ROWS:
        return float(levels[odd[0]])  # a mean among whole numbers
    top = int(counts.argmax())
    beside = np.delete(counts[max(top - _BESIDE, 0) : top + _BESIDE + 1], min(top, _BESIDE)).max(initial=0)
    if len(levels) < _MANY_VALUES or counts[top] < _TALLER * (beside + 1) + 3 * np.sqrt(beside):
        return None
    if top in (0, len(levels) - 1):
        # A floor or a ceiling touches the other values. A zero that stands for a gap lies away from them.
        rest = ordered[ordered != levels[top]]
        away = np.abs(rest - levels[top]).min() > np.ptp(np.quantile(rest, (0.25, 0.75)))
        if is_sparse or not away or counts[top] > _MASS_AT_AN_END * len(ordered):
            return None
    return float(levels[top])
