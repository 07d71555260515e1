"""Normal scores, the rank-based transform of the nonparanormal model.

An increasing map of each column keeps the graph, and this one removes scale, skew and outliers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..helpers.memory import BLOCK_CELLS

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Counts = NDArray[np.intp]

# A column counts as discrete if one value holds more than this share of it. Mere rounding does no harm.
_POINT_MASS = 0.1
_KNEE = 1.5


def _blocks(columns: NDArray) -> list[slice]:
    dim, rows = columns.shape
    step = max(BLOCK_CELLS // (8 * max(rows, 1)), 1)
    return [slice(first, first + step) for first in range(0, dim, step)]


class Ranks(NamedTuple):
    """Where each value of a table stands in its column. Arrays have a row for each column."""

    below: NDArray[np.int32]  # (D, n): how many values are smaller
    tied: NDArray[np.int32]  # (D, n): how many are equal, itself included; 0 for a missing value
    counts: Counts  # (D, 1): the observed values of each column

    @classmethod
    def of(cls, X: NDArray) -> "Ranks":
        below, tied = np.empty((2, *X.T.shape), dtype=np.int32)
        for block in _blocks(below):
            columns = np.ascontiguousarray(X[:, block].T)
            order, starts = columns.argsort(axis=1), np.ones(columns.shape, dtype=bool)
            ordered = np.sort(columns, axis=1)
            # Missing values come last, as one run.
            starts[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) & ~np.isnan(ordered[:, :-1])
            firsts = np.flatnonzero(starts)
            lengths = np.diff(firsts, append=starts.size)
            for result, by_run in ((below, firsts % len(X)), (tied, lengths)):
                np.put_along_axis(
                    result[block], order, np.repeat(by_run, lengths).reshape(order.shape), axis=1
                )
            tied[block] *= ~np.isnan(columns)
        return cls(below, tied, np.count_nonzero(tied, axis=1)[:, None])

    @classmethod
    def among(cls, X: NDArray, known: NDArray) -> "Ranks":
        """The ranks that each row of `X` would have, if it alone were added to the `known` rows."""
        pairs = list(zip(np.sort(known.T, axis=1), X.T, strict=True))
        below, above = (
            np.array([ordered.searchsorted(own, side) for ordered, own in pairs], dtype=np.int32)
            for side in ("left", "right")
        )
        return cls(below, (above - below + 1) * ~np.isnan(X.T), (~np.isnan(known)).sum(axis=0)[:, None] + 1)

    def at(self, columns: NDArray) -> "Ranks":
        return Ranks(*(part[columns] for part in self))

    def normal_scores(self, rng: np.random.Generator | None = None) -> Floats:
        """(n, D): the normal quantile of each rank, and NaN for a missing value.

        Tied values share their middle rank or, with `rng`, are spread over their ranks at random. That gives
        a point mass a density, and keeps the graph, because the extra randomness is independent of all else.
        """
        scores = np.empty(self.below.shape)
        for block in _blocks(scores):
            below, tied, counts = (part[block] for part in self)
            shares = 0.5 if rng is None else rng.random(below.shape)
            scores[block] = np.where(
                tied, ndtri((below + 0.5 + (tied - 1) * shares) / counts.clip(1)), np.nan
            )
        return scores.T

    def are_discrete(self) -> NDArray[np.bool_]:
        """Which columns have a point mass, as ratings and sparse counts do."""
        return np.asarray(
            self.tied.max(axis=1) > np.maximum((_POINT_MASS * self.counts[:, 0]).astype(int), 1)
        )


def normal_scores(X: NDArray) -> Floats:
    return Ranks.of(X).normal_scores()


def bounded(scores: NDArray) -> NDArray:
    """An odd function of normal scores whose powers no single row can dominate."""
    return scores / np.hypot(scores, _KNEE)


def chebyshev_functions(scores: NDArray, count: int) -> NDArray:
    """(D, count, n), standardised: `scores`, (D, n), and then polynomials in the bounded scores."""
    functions = np.polynomial.chebyshev.chebvander(bounded(scores), count)[..., 1:].swapaxes(1, 2)
    functions[:, 0] = scores
    return standardised(functions)


def standardised(values: NDArray, axis: int = -1) -> NDArray:
    """With a mean of 0 and a mean square of 1 over the observed values. NaN and constants become 0."""
    seen = ~np.isnan(values)
    count = np.maximum(seen.sum(axis, keepdims=True), 1).astype(values.dtype)
    centred = np.where(seen, values, 0)
    mean = centred.sum(axis, keepdims=True) / count
    centred = (centred - mean) * seen
    spread = np.sqrt(np.square(centred).sum(axis, keepdims=True) / count)
    # Rounding leaves a constant some spread, as it does the even functions of a balanced binary column.
    return centred / np.where(spread > np.finfo(values.dtype).eps ** 0.7 * np.abs(mean), spread, np.inf)
