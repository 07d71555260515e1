"""Nodewise regression: each column on the others, with no penalty. It gives each pair's partial correlation.

With residuals r and slopes b, a pair's partial correlation is the mean of
``r_i r_j + b_ij r_j^2 + b_ji r_i^2`` over the two residual spreads (Liu, 2013). The slopes' errors cancel to
first order, and with all columns as regressors it is the usual estimate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..engine.views import values_at
from ..helpers.memory import BLOCK_CELLS
from ..independence.factors import leading_axes
from ..numerics.least_squares import LeastSquares, precision_matrix, residuals_on
from ..numerics.widths import FULL_PRECISION
from ..prepare.categories import as_coordinates, owners_of
from ..prepare.marginals import Floats, Singles, standardised
from ..prepare.scores import Scores
from ..prepare.streams import stream

# With this many rows for each column, a column is regressed on all the others, so that no weight depends on
# which edges were selected. Otherwise it is regressed on its neighbours, and needs this many rows for each.
_ROWS_PER_COLUMN, _ROWS_PER_NEIGHBOUR = 10, 3
_LARGEST = 1 - 1e-7
_FEWEST_GROUPS = 20
# Gibbs sweeps over the missing values: those that are discarded, those that each give one imputation, and the
# blocks in which a sweep takes the columns.
_BURN_IN, _IMPUTATIONS, _TURNS = 5, 5, 16


class Ends(NamedTuple):
    """A block of pairs. Arrays are (2, B, n), one for each end, and zero in rows without the pair."""

    block: slice
    scores: Singles
    residuals: Singles  # with a mean square of 1
    predicted: Singles  # by the columns outside the pair
    used: Singles  # (B, n)
    weights: Floats
    between_imputations: Floats  # what imputation adds to the variance of Fisher's z of the weight
    freedom: Floats

    def influence(self) -> Singles:
        """(B, n): the influence function of Fisher's z of the weight, at each row."""
        (a, b), rho = self.residuals, self.weights.astype(np.float32)[:, None]
        return (a * b + rho / 2 * (a * a + b * b)) / (1 - rho**2)


def can_use_all_columns(scores: Scores, is_confounded: bool) -> bool:
    dim, rows = len(owners_of(scores.levels)), scores.values.shape[1]
    needed = _ROWS_PER_NEIGHBOUR if is_confounded else _ROWS_PER_COLUMN
    return dim <= min(rows * scores.free_share / needed, FULL_PRECISION)


def _regressors(scores: Scores, pairs: NDArray[np.int64]) -> NDArray[np.int64]:
    """(R, 2): a column of numbers, and a coordinate of one of its neighbours."""
    ends, owners = np.concatenate([pairs, pairs[:, ::-1]]), owners_of(scores.levels)
    ends, dim = ends[scores.levels[ends[:, 0]] == 0], len(scores.values)
    neighbours = csr_array((np.ones(len(ends)), ends.T), shape=(dim, dim))
    return np.column_stack(neighbours[:, owners].nonzero())


class Regressions:
    """Of each column on its neighbours among `pairs`, (P, 2), or with `on_all` on all other columns.

    If `is_confounded`, the leading principal components are regressors beside the neighbours. Missing
    regressors are handled by multiple imputation, with Rubin's rules for the weights and their variances.
    A category is a regressor through its indicators, and `blocks` leaves out the pairs that have one.
    """

    def __init__(self, scores: Scores, pairs: NDArray[np.int64], on_all: bool, is_confounded: bool) -> None:
        self._pairs, self._regressors = pairs[~scores.has_category(pairs)], _regressors(scores, pairs)
        self._free_share, self._covariates = scores.free_share, scores.covariates
        self.scores, rng = np.array(as_coordinates(scores.values.T, scores.levels).T, order="C"), stream(0)
        self._seen = None if scores.seen() is None else ~np.isnan(self.scores)
        if self._covariates is not None:
            seen = ~np.isnan(self.scores)
            self.scores[seen] = self._covariates.residuals(self.scores[:, None], seen)[:, 0][seen]
        for block in np.array_split(self.scores, -(-self.scores.size // BLOCK_CELLS)):
            block[:] = standardised(block)
        axes = leading_axes(self.scores) if is_confounded and not on_all else None
        self._regress(on_all, axes)
        self._imputed_weights: Floats | None = None
        if self._seen is not None:
            weights = []
            for sweep in range(_BURN_IN + _IMPUTATIONS):
                self._impute(self._seen, rng)
                self._regress(on_all, axes)
                if sweep >= _BURN_IN:
                    weights.append(np.concatenate([ends.weights for ends in self.blocks()]))
            self._imputed_weights = np.array(weights)

    def _regress(self, on_all: bool, axes: Singles | None) -> None:
        if on_all:
            self._regress_on_all()
        elif axes is None:
            self._regress_on_neighbours(self.scores)
        else:
            self._regress_on_neighbours(residuals_on(axes.T @ self.scores, self.scores))
            self.terms += axes.shape[1]

    def _impute(self, seen: NDArray[np.bool_], rng: np.random.Generator) -> None:
        """One step of stochastic EM: draws the missing values from the present regressions."""
        dim, rows = self.scores.shape
        spreads = np.sqrt(np.square(self.residuals).sum(axis=1) / np.maximum(rows - self.terms, 1))
        for some in np.array_split(rng.permutation(dim), min(dim, _TURNS)):
            drawn = spreads[some, None] * rng.standard_normal((len(some), rows))
            change = ((drawn - self.residuals[some]) * ~seen[some]).astype(np.float32)
            self.scores[some] += change
            self.residuals[some] += change
            self.residuals -= self.slopes[:, some] @ change

    def _regress_on_all(self) -> None:
        precision, dim = precision_matrix(self.scores), len(self.scores)
        precision /= precision.diagonal()[:, None].copy()
        self.slopes, self.terms = np.eye(dim) - precision, np.full(dim, dim - 1)
        self.residuals = (precision @ self.scores).astype(np.float32)

    def _regress_on_neighbours(self, scores: Singles) -> None:
        (dim, rows), ends = scores.shape, self._regressors
        graph = csr_array((np.ones(len(ends)), ends.T), shape=(dim, dim))
        degrees, graph.data[:] = np.diff(graph.indptr), 0
        self.residuals, self.terms = scores.copy(), degrees.clip(max=rows // _ROWS_PER_NEIGHBOUR)
        for degree in np.unique(self.terms[self.terms > 0]):
            alike = np.flatnonzero(self.terms == degree)
            for nodes in np.array_split(
                alike, min(-(-len(alike) * degree * rows // BLOCK_CELLS), len(alike))
            ):
                places = graph.indptr[nodes, None] + np.arange(degree)
                regression = LeastSquares(scores[graph.indices[places]].astype(float))
                slopes, residuals = regression.solve(scores[nodes, None])
                graph.data[places], self.residuals[nodes] = slopes[:, 0], residuals[:, 0]
        self.slopes = graph

    def blocks(self) -> Iterator[Ends]:
        rows, seen, pairs = self.scores.shape[1], self._seen, self._pairs
        step = max(BLOCK_CELLS // (8 * rows), 1)
        for first in range(0, len(pairs), step):
            ends = pairs[first : first + step].T
            used = (
                np.ones((ends.shape[1], rows), np.float32)
                if seen is None
                else (seen[ends[0]] & seen[ends[1]]).astype(np.float32)
            )
            count = np.maximum(used.sum(axis=1, dtype=float), 1)
            scores, residuals = self.scores[ends] * used, self.residuals[ends] * used
            residuals -= (residuals.sum(axis=2) / count).astype(np.float32)[..., None] * used
            slopes = np.array([values_at(self.slopes, *ends), values_at(self.slopes, *ends[::-1])])
            powers = (np.square(residuals).sum(axis=2, dtype=float) / count).clip(min=1e-12)
            shared = (residuals[0] * residuals[1]).sum(axis=1, dtype=float) / count + (
                slopes * powers[::-1]
            ).sum(axis=0)
            # Overfitting shrinks the residuals of a column with many regressors more than its neighbour's.
            kept = (1 - self.terms[ends] / (rows * self._free_share)).clip(min=0.1)
            weights = shared / np.sqrt(powers.prod(axis=0) * kept.max(axis=0) / kept.min(axis=0))
            block, between = slice(first, first + step), np.zeros(len(weights))
            if self._imputed_weights is not None:
                weights = self._imputed_weights[:, block].mean(axis=0)
                between = np.arctanh(self._imputed_weights[:, block]).var(axis=0, ddof=1) * (
                    1 + 1 / _IMPUTATIONS
                )
            yield Ends(
                block,
                scores,
                residuals / np.sqrt(powers).astype(np.float32)[..., None],
                scores - residuals - slopes.astype(np.float32)[..., None] * scores[::-1],
                used,
                weights.clip(-_LARGEST, _LARGEST),
                between,
                np.maximum(count * self._free_share * kept.min(axis=0) - 2, 1),
            )

    def variances(self, influence: Singles, ends: Ends) -> Floats:
        """The variances of the means of `influence`, (..., B, n), or the cluster-robust ones if larger."""
        count = np.maximum(ends.used.sum(axis=1), 1)
        centred = influence - influence.sum(axis=-1, keepdims=True) * (ends.used / count[:, None])
        result = np.square(centred).sum(axis=-1, dtype=float) / count / ends.freedom
        groups = self._covariates and self._covariates.groups
        if groups is not None and (subjects := len(np.unique(groups))) >= _FEWEST_GROUPS:
            members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
            sums = np.square(members @ centred.reshape(-1, len(groups)).T).sum(axis=0).reshape(result.shape)
            result = np.maximum(result, sums / count**2 * subjects / (subjects - 1))
        return result.clip(min=1e-12)
