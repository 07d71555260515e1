"""Normal scores: increasing maps of each column, which keep the graph and remove scale, skew and outliers."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]
Counts = NDArray[np.intp]

_BLOCK_CELLS = 2**17
# A little rounding does not make a column's products skewed, but a point mass of this size does.
_LUMP = 0.1
_KNEE = 1.5


def sorted_columns(X: Floats) -> Iterator[tuple[slice, Counts, NDArray[np.bool_]]]:
    """Blocks of columns, as rows: the order that sorts each, and where in that order a new value starts.

    Gaps come last, as one value.
    """
    step = max(_BLOCK_CELLS // len(X), 1)
    for first in range(0, X.shape[1], step):
        block = np.ascontiguousarray(X[:, first : first + step].T)
        order, starts = block.argsort(axis=1), np.ones(block.shape, dtype=bool)
        block = np.sort(block, axis=1)
        np.not_equal(block[:, 1:], block[:, :-1], out=starts[:, 1:])
        starts[:, 1:] &= ~np.isnan(block[:, :-1])
        yield slice(first, first + len(block)), order, starts


def unsorted(values: NDArray, order: Counts) -> NDArray:
    result = np.empty(order.shape, dtype=values.dtype)
    np.put_along_axis(result, order, values, axis=1)
    return result


def runs(starts: NDArray[np.bool_]) -> tuple[Counts, Counts]:
    """For each sorted value, how many of its column's are smaller, and how many are equal."""
    firsts = np.flatnonzero(starts)
    lengths = np.diff(firsts, append=starts.size)
    return np.repeat(firsts % starts.shape[1], lengths).reshape(starts.shape), np.repeat(
        lengths, lengths
    ).reshape(starts.shape)


def normal_scores(X: Floats, rng: np.random.Generator | None = None) -> Floats:
    """The normal quantile of each value's rank in its column.

    Tied values share their middle rank or, with `rng`, are spread over their ranks at random. That gives
    a point mass a density, and keeps the graph, because the extra randomness is independent of all else.
    Gaps stay NaN.
    """
    scores, untied = np.empty(X.shape), ndtri((np.arange(len(X)) + 0.5) / len(X))
    for columns, order, starts in sorted_columns(X):
        shares = 0.5 if rng is None else rng.random(order.shape)
        gaps = np.isnan(X[:, columns])
        if starts.all() and not gaps.any():
            scores[:, columns] = unsorted(untied, order).T
        else:
            below, tied = (unsorted(part, order) for part in runs(starts))
            seen = np.maximum(len(X) - gaps.sum(axis=0), 1)
            scores[:, columns] = np.where(gaps, np.nan, ndtri((below + 0.5 + (tied - 1) * shares).T / seen))
    return scores


def are_lumpy(X: Floats) -> NDArray[np.bool_]:
    """Which columns have a point mass, as ratings and sparse counts do."""
    ordered = np.sort(X.T, axis=1)
    seen = len(X) - np.isnan(ordered).sum(axis=1)
    lumpy = np.zeros(len(ordered), dtype=bool)
    for run in np.unique(lengths := np.maximum((_LUMP * seen).astype(int), 1)):
        some = ordered[lengths == run]
        lumpy[lengths == run] = (some[:, run:] == some[:, : len(X) - run]).any(axis=1)
    return lumpy


def bounded(scores: NDArray) -> NDArray:
    """An odd function of normal scores whose powers no single row can dominate."""
    return scores / np.hypot(scores, _KNEE)


def standardised(values: NDArray, axis: int = -1) -> NDArray:
    """With a mean of 0 and a mean square of 1 where there are values. Gaps and constants become 0."""
    seen = ~np.isnan(values)
    count = np.maximum(seen.sum(axis, keepdims=True), 1).astype(values.dtype)
    centred = np.where(seen, values, 0)
    mean = centred.sum(axis, keepdims=True) / count
    centred = (centred - mean) * seen
    spread = np.sqrt(np.square(centred).sum(axis, keepdims=True) / count)
    # Rounding leaves a constant some spread, as it does the even functions of a balanced binary column.
    return centred / np.where(spread > np.finfo(values.dtype).eps ** 0.7 * np.abs(mean), spread, np.inf)


def occupied_rows(values: Floats) -> NDArray[np.bool_]:
    """Which rows are not all gaps."""
    return np.asarray(~np.isnan(values).all(axis=1))
