"""2-means clustering of the pairs, which needs no random seed."""

import math

import numpy as np
from numpy.typing import NDArray

_MAX_ITERATIONS = 100


def best_cut(values: NDArray[np.float32], total: int) -> float:
    """The top of the lower cluster, in the optimal 2-means of `values` padded with zeros to `total`."""
    falling = np.sort(values)[::-1]
    if len(falling) < total:
        falling = np.append(falling[falling > 0], np.float32(0))
    if len(falling) < 2:
        return math.inf
    above = np.arange(1.0, len(falling))
    between = np.cumsum(falling[:-1], dtype=np.float64) - above * (values.sum(dtype=np.float64) / total)
    return float(falling[1 + np.argmax(np.square(between) / (above * (total - above)))])


def upper_cluster(points: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Which columns of `points`, (levels, pairs), are in the cluster with the larger centroid.

    Lloyd's iteration starts from the best cut of the average over the levels.
    """
    average = points.mean(axis=0)
    upper = average > best_cut(average, len(average))
    for _ in range(_MAX_ITERATIONS):
        if not upper.any():
            break
        high, low = (points @ side.astype(np.float32) / int(side.sum()) for side in (upper, ~upper))
        previous, upper = upper, (high - low) @ points > (high @ high - low @ low) / 2
        if np.array_equal(upper, previous):
            break
    return upper if average[upper].sum() >= 0 else ~upper
