"""How far an estimated graph is from the true one. Graphs are symmetric (D, D) matrices, dense or sparse."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

__all__ = ["false_discovery_rate", "hamming_distance", "jaccard_distance", "true_positive_rate"]


def _edges(name: str, graph: Any) -> sparse.csr_array:
    array = graph if sparse.issparse(graph) else np.asarray(graph)
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        values = sparse.csr_array(array).data if sparse.issparse(array) else array
        if np.isin(values, (0, 1)).all():
            edges = sparse.csr_array(array != 0)
            if not (edges != edges.T).nnz:
                return sparse.triu(edges, 1, format="csr")
    raise ValueError(f"{name} must be a square, symmetric matrix of booleans")


def _counts(truth: ArrayLike, estimate: ArrayLike) -> tuple[int, int, int]:
    """Edges in both, missed, and false."""
    true, found = _edges("truth", truth), _edges("estimate", estimate)
    if true.shape != found.shape:
        raise ValueError(f"truth has {true.shape[0]} variables, but estimate has {found.shape[0]}")
    both = int(true.multiply(found).sum())
    return both, int(true.sum()) - both, int(found.sum()) - both


def hamming_distance(truth: ArrayLike, estimate: ArrayLike) -> int:
    """The number of edges missed or invented, each counted once."""
    _, missed, false = _counts(truth, estimate)
    return missed + false


def true_positive_rate(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The share of true edges that were found; 1 if there are none to find."""
    both, missed, _ = _counts(truth, estimate)
    return both / (both + missed) if both + missed else 1.0


def false_discovery_rate(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The share of estimated edges that are false; 0 if there are none."""
    both, _, false = _counts(truth, estimate)
    return false / max(both + false, 1)


def jaccard_distance(truth: ArrayLike, estimate: ArrayLike) -> float:
    """One less the edges in both graphs over the edges in either; 0 if both are empty."""
    both, missed, false = _counts(truth, estimate)
    return (missed + false) / max(both + missed + false, 1)
