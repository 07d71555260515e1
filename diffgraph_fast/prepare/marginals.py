"""Normal scores: increasing maps of each column, which keep the graph and remove scale, skew and outliers."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]


def normal_scores(X: Floats, rng: np.random.Generator | None = None) -> Floats:
    """The normal quantile of each value's rank in its column.

    Tied values share their middle rank or, with `rng`, are spread over their ranks at random. That gives
    a point mass a density, and keeps the graph, because the extra randomness is independent of all else.
    """
    ranks = np.empty(X.shape[::-1])
    for out, column in zip(ranks, X.T, strict=True):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        below, tied = (np.cumsum(counts) - counts)[inverse], counts[inverse]
        out[:] = below + 0.5 + (tied - 1) * (0.5 if rng is None else rng.random(len(column)))
    return np.ascontiguousarray(ndtri(ranks / len(X)).T)
