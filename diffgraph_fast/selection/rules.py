"""The paper's two rules, which look at the Hessian statistics alone."""

import numbers

import numpy as np
from numpy.typing import NDArray

from ..engine.stats import HessianStats
from ..helpers.checks import check_choice

Adjacency = NDArray[np.bool_]

# Where there is nothing to cluster, a pair is an edge if its partial correlation would be about this.
MIN_STRENGTH = 0.1
_MAX_ITERATIONS = 100


def upper_triangle(dim: int) -> Adjacency:
    """A mask, which takes a sixteenth of the memory of a list of indices."""
    return ~np.tri(dim, dtype=bool)


def symmetric(pairs: NDArray, dim: int) -> NDArray:
    """The (D, D) matrix with these values for the pairs i < j, and a zero diagonal."""
    matrix = np.zeros((dim, dim), dtype=pairs.dtype)
    matrix[upper_triangle(dim)] = matrix.T[upper_triangle(dim)] = pairs
    return matrix


def standardised_pairs(stats: HessianStats) -> NDArray[np.float32]:
    """(M, pairs): mean |H| of the pairs i < j, with mean 0 and spread 1 at each level."""
    mask = upper_triangle(stats.mean_abs.shape[-1])
    pairs = np.zeros((len(stats.levels), int(mask.sum())), dtype=np.float32)
    for row, matrix in zip(pairs, stats.mean_abs, strict=True):
        values = matrix.cpu().numpy()[mask]
        if not np.isfinite(values).all():
            raise ValueError("stats.mean_abs contains NaN or infinity")
        if values.size and values.max() > values.min():
            row[:] = (values - values.mean(dtype=np.float64)) / values.std(dtype=np.float64)
    return pairs


def edge_scores(stats: HessianStats) -> NDArray[np.float64]:
    """(D, D): standardised mean |H|, averaged over the levels."""
    return symmetric(standardised_pairs(stats).mean(axis=0, dtype=np.float64), stats.mean_abs.shape[-1])


def relative_strength(stats: HessianStats) -> NDArray[np.float32]:
    """(D, D): the median over levels of |H_ij| / sqrt(|H_ii| |H_jj|); a Gaussian's partial correlation."""
    roots = stats.mean_abs.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-15)
    return (stats.mean_abs / roots[:, :, None] / roots[:, None, :]).cpu().median(dim=0).values.numpy()


def _best_split(values: NDArray[np.float32]) -> np.float32:
    """The largest value of the lower cluster, in the optimal 2-means of values whose mean is 0."""
    ordered = np.sort(values)
    below = np.arange(1.0, len(values))
    between = np.square(np.cumsum(ordered[:-1], dtype=np.float64))
    between /= below * below[::-1]
    return ordered[between.argmax()]


def two_means(pairs: NDArray[np.float32]) -> Adjacency:
    """Which columns of `pairs` are in the cluster with the larger centroid.

    Lloyd's iteration starts from the best split of the average over levels, so it needs no seed.
    """
    average = pairs.mean(axis=0)
    upper = average > _best_split(average)
    for _ in range(_MAX_ITERATIONS):
        if not upper.any():
            break
        high, low = (pairs @ side.astype(np.float32) / int(side.sum()) for side in (upper, ~upper))
        previous, upper = upper, (high - low) @ pairs > (high @ high - low @ low) / 2
        if np.array_equal(upper, previous):
            break
    return upper if average[upper].sum() >= 0 else ~upper


def check_rule(method: str, level: int | None, threshold: float | None, levels: tuple[int, ...]) -> None:
    if method != "threshold":
        if level is not None or threshold is not None:
            raise ValueError(f"level and threshold belong to 'threshold' selection, not to {method!r}")
    elif level not in levels:
        raise ValueError(
            f"'threshold' selection needs a level that was sampled, one of {levels}, not {level}"
        )
    elif not isinstance(threshold, numbers.Real) or not float(threshold) >= 0:
        raise ValueError(f"'threshold' selection needs a threshold of 0 or more, not {threshold}")


def select_graph(
    stats: HessianStats, method: str = "kmeans", *, level: int | None = None, threshold: float | None = None
) -> Adjacency:
    """The graph that Hessian statistics show, as a symmetric boolean array, (D, D).

    Parameters
    ----------
    stats : HessianStats
    method : {"kmeans", "threshold"}
        ``"kmeans"`` standardises mean |H| over the pairs at each level, and splits the pairs in two.
        It finds edges even among independent variables. If there is one pair, or all are equal, a pair
        is an edge when ``|H_ij| / sqrt(|H_ii| |H_jj|)`` is above 0.1.
        ``"threshold"`` is the paper's Algorithm 1: mean |H| at `level` is above `threshold`.
    level : int, optional
        One of ``stats.levels``.
    threshold : float, optional
    """
    if not isinstance(stats, HessianStats):
        raise TypeError(f"stats must be the result of hessian_stats, not a {type(stats).__name__}")
    check_choice("method", method, ("kmeans", "threshold"))
    check_rule(method, level, threshold, stats.levels)
    dim = stats.mean_abs.shape[-1]
    if method == "threshold":
        values = stats.mean_abs[stats.levels.index(level)].cpu().numpy()
        return symmetric(values[upper_triangle(dim)] > threshold, dim)
    pairs = standardised_pairs(stats)
    if not pairs.any():
        return symmetric(relative_strength(stats)[upper_triangle(dim)] > MIN_STRENGTH, dim)
    return symmetric(two_means(pairs), dim)
