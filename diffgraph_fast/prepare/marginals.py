"""Normal scores: increasing maps of each column, which keep the graph and remove scale, skew and outliers."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]
Counts = NDArray[np.intp]

_BLOCK_CELLS = 2**17


def sorted_columns(X: Floats) -> Iterator[tuple[slice, Counts, NDArray[np.bool_]]]:
    """Blocks of columns, as rows: the order that sorts each, and where in that order a new value starts."""
    step = max(_BLOCK_CELLS // len(X), 1)
    for first in range(0, X.shape[1], step):
        block = np.ascontiguousarray(X[:, first : first + step].T)
        order, starts = block.argsort(axis=1), np.ones(block.shape, dtype=bool)
        block = np.sort(block, axis=1)
        np.not_equal(block[:, 1:], block[:, :-1], out=starts[:, 1:])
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
    """
    scores, untied = np.empty(X.shape), ndtri((np.arange(len(X)) + 0.5) / len(X))
    for columns, order, starts in sorted_columns(X):
        shares = 0.5 if rng is None else rng.random(order.shape)
        if starts.all():
            scores[:, columns] = unsorted(untied, order).T
        else:
            below, tied = (unsorted(part, order) for part in runs(starts))
            scores[:, columns] = ndtri((below + 0.5 + (tied - 1) * shares) / len(X)).T
    return scores
