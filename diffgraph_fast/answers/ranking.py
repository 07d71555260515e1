"""A score for every pair, from all the evidence: selected edges get over 1, and other pairs from 0 to 1.

Evidence is on the scale of a normal deviate's size, so that of several kinds can be added.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.covariance import ledoit_wolf_shrinkage

from ..engine.views import pairs_of, sparse_symmetric, upper_triangle, values_at
from ..independence.basis import Basis
from ..independence.verdicts import Verdicts
from ..prepare.marginals import Floats
from ..prepare.scores import Scores

# The Hessian's standard score counts up to the first of these. A common neighbour adds the second, since two
# parents of one child are linked. The third is for the logarithm of the larger degree, since hubs gather
# links.
_MOST_FROM_HESSIAN, _COMMON_NEIGHBOUR, _HUB = 3.0, 2.0, 1.5
# The evidence at which a pair that is no edge scores one half.
_HALF_WAY = 10.0
_MEDIAN_SIZE = 0.6745
# Keeps every score above 0, which stands for a pair that is ruled out or was not looked at.
_LEAST = 1e-3


def edge_scores(verdicts: Verdicts, edges: NDArray[np.int64], from_hessian: Floats) -> Floats:
    return 1 + _LEAST + verdicts.sizes_of(edges) + from_hessian.clip(0, _MOST_FROM_HESSIAN)


def candidate_scores(verdicts: Verdicts, from_hessian: csr_array) -> csr_array:
    """For a table too wide for all pairs: of those that the screen, the tests or the model have looked at."""
    pairs = np.unique(np.concatenate([verdicts.pairs, pairs_of(from_hessian)]), axis=0)
    evidence = verdicts.sizes_of(pairs) + values_at(from_hessian, *pairs.T).clip(0, _MOST_FROM_HESSIAN)
    return sparse_symmetric(_below_one(evidence), pairs[:, 0], pairs[:, 1], from_hessian.shape[0])


def all_scores(scores: Scores, verdicts: Verdicts, edges: NDArray[np.int64], from_hessian: Floats) -> Floats:
    """(D, D), as if no pair were an edge.

    With few rows for the columns, conditioning on the rest adds more noise than it takes away. So marginal
    dependence counts by Ledoit and Wolf's shrinkage, which is the share of the correlations that is noise.
    """
    with torch.autocast("cpu", enabled=False):
        basis = Basis(scores)
    linear, curved = _functions(basis, 1), _functions(basis, 2)
    correlations, noise_share = _products(linear[0]), float(np.clip(ledoit_wolf_shrinkage(linear[0].T), 0, 1))
    marginal = _sizes(correlations, linear[1], basis.rows) + _sizes(
        _products(curved[0]), curved[1], basis.rows
    )

    ridge = len(correlations) / basis.rows
    precision = np.linalg.inv(correlations + ridge * np.eye(len(correlations)))
    roots = np.sqrt(precision.diagonal())
    partial = _sizes(precision / roots / roots[:, None], linear[1], basis.rows)
    # The ridge shrinks them all, and most pairs are no edges.
    partial /= np.clip(np.median(partial[upper_triangle(basis.dim)]) / _MEDIAN_SIZE, 0.1, 1)
    tested = partial.copy()
    tested[tuple(verdicts.pairs.T)] = tested[tuple(verdicts.pairs.T[::-1])] = verdicts.sizes

    graph = sparse_symmetric(np.ones(len(edges)), edges[:, 0], edges[:, 1], basis.dim)
    conditional, degrees = (
        partial + tested + _COMMON_NEIGHBOUR * ((graph @ graph).toarray() > 0),
        graph.sum(axis=1),
    )
    evidence = (
        noise_share * marginal + (1 - noise_share) * conditional + from_hessian.clip(0, _MOST_FROM_HESSIAN)
    )
    evidence = np.triu(_below_one(evidence + _HUB * np.log1p(np.maximum.outer(degrees, degrees))), 1)
    return evidence + evidence.T


def _below_one(evidence: Floats) -> Floats:
    return (evidence + _LEAST) / (evidence + _LEAST + _HALF_WAY)


def _functions(basis: Basis, count: int) -> tuple[NDArray[np.float32], NDArray[np.intp]]:
    """The first `count` of each column, or all of a category's, and how many each column has."""
    widths = np.array([width or count for width in basis.widths])
    return basis.functions.numpy()[np.arange(basis.functions.shape[1]) < widths[:, None]], widths


def _products(functions: NDArray[np.float32]) -> Floats:
    return np.asarray(functions @ functions.T / functions.shape[1], dtype=np.float64)


def _sizes(correlations: Floats, widths: NDArray[np.intp], rows: int) -> Floats:
    """Each block's chi-square as one of a single degree of freedom, by Wilson and Hilferty's cube root."""
    starts, freedom = widths.cumsum() - widths, np.outer(widths, widths)
    squares = rows * np.add.reduceat(np.add.reduceat(correlations**2, starts, axis=0), starts, axis=1)
    roots = (np.cbrt(squares / freedom) - 1 + 2 / (9 * freedom)) * np.sqrt(freedom) + 7 / 9
    return np.asarray(roots.clip(min=0) ** 1.5)
