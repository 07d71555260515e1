"""`select_graph`, and the paper's two rules. They look at the Hessian statistics alone."""

import numbers
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from ..engine.blocks import by_block
from ..engine.stats import HessianStats, PairStats, Stats
from ..engine.views import PairView
from ..helpers.checks import check_choice
from .excess import Excess
from .two_means import upper_cluster

Adjacency = NDArray[np.bool_]

# Where there is nothing to cluster, a pair is an edge if its partial correlation would be about this.
MIN_STRENGTH = 0.1


def standardised_pairs(pairs: PairView) -> NDArray[np.float32]:
    """(M, pairs): mean |H|, with mean 0 and spread 1 at each level."""
    result = np.zeros((len(pairs.stats.levels), len(pairs.first)), dtype=np.float32)
    for position, row in enumerate(result):
        values = pairs.values("mean_abs", position)
        if values.size and values.max() > values.min():
            row[:] = (values - values.mean(dtype=np.float64)) / values.std(dtype=np.float64)
    return result


def pair_scores(pairs: PairView, sharp: bool = False) -> NDArray[np.float64]:
    """What stands above the floor or, with no floor, mean |H|, standardised over the pairs."""
    if pairs.stats.floor is None:
        return standardised_pairs(pairs).mean(axis=0, dtype=np.float64)
    return Excess(pairs).scores(sharp)


def edges_and_scores(pairs: PairView) -> tuple[Adjacency, NDArray[np.float64]]:
    """The default rule's choice among the pairs, with no warning, and their scores."""
    if pairs.stats.floor is None:
        return _by_two_means(pairs), pair_scores(pairs)
    excess = Excess(pairs)
    return excess.edges()[0], excess.scores()


def relative_strength(pairs: PairView) -> NDArray[np.float32]:
    """The median over levels of |H_ij| / sqrt(|H_ii| |H_jj|); a Gaussian's partial correlation."""
    strengths = [
        pairs.values("mean_abs", position) / roots[pairs.first] / roots[pairs.second]
        for position, roots in enumerate(np.sqrt(np.abs(pairs.diagonal)).clip(min=1e-15))
    ]
    return np.quantile(strengths, 0.5, axis=0, method="lower")


def _by_two_means(pairs: PairView) -> Adjacency:
    values = standardised_pairs(pairs)
    return upper_cluster(values) if values.any() else relative_strength(pairs) > MIN_STRENGTH


def check_rule(method: str, level: int | None, threshold: float | None, levels: Sequence[int]) -> None:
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
    stats: Stats,
    method: str = "auto",
    *,
    level: int | None = None,
    threshold: float | None = None,
    blocks: ArrayLike | None = None,
) -> Adjacency | csr_array:
    """The graph that Hessian statistics show.

    Parameters
    ----------
    stats : HessianStats or PairStats
    method : {"auto", "kmeans", "threshold"}
        ``"auto"`` judges a pair by what stands above its floor, the Monte Carlo error, so the graph can be
        empty. It warns if the floor hides the edges. On statistics with no floor it is ``"kmeans"``.
        ``"kmeans"`` is the paper's rule. It standardises mean |H| over the pairs at each level, and splits
        the pairs in two, so it finds edges even among independent variables. If there is one pair, or all
        are equal, a pair is an edge when ``|H_ij| / sqrt(|H_ii| |H_jj|)`` is above 0.1.
        ``"threshold"`` is the paper's Algorithm 1: mean |H| at `level` is above `threshold`.
    level : int, optional
        One of ``stats.levels``.
    threshold : float, optional
    blocks : int array with D entries, optional
        Each variable's node, numbered from 0. Two nodes are then judged by the Frobenius norm of their
        block of mean |H|, and the result has a row for each node. ``np.tile(np.arange(H * W), C)`` makes a
        pixel's channels one node.

    Returns
    -------
    symmetric boolean array of shape (D, D)
        For a `PairStats` it is a `scipy.sparse.csr_array`, in which unlisted pairs are not edges.
    """
    if not isinstance(stats, HessianStats | PairStats):
        raise TypeError(
            f"stats must be the result of hessian_stats or pair_stats, not a {type(stats).__name__}"
        )
    check_choice("method", method, ("auto", "kmeans", "threshold"))
    check_rule(method, level, threshold, stats.levels)
    pairs = PairView(stats if blocks is None else by_block(stats, blocks))
    if threshold is not None:
        return pairs.matrix(pairs.values("mean_abs", stats.levels.index(level)) > threshold)
    if method == "auto" and stats.floor is not None:
        edges, note = Excess(pairs).edges()
        if note:
            warnings.warn(note, stacklevel=2)
        return pairs.matrix(edges)
    return pairs.matrix(_by_two_means(pairs))
