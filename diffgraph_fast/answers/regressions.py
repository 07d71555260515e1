"""Each column's regression on the others, free of any penalty or noise, and what it says of a pair.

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
from ..helpers.screening import BLOCK_CELLS
from ..prepare.marginals import Floats
from ..selection.background import leading_axes
from .sample import Sample, Singles

# A table with this many rows for each column is regressed whole, so that no weight depends on the selection.
_ROWS_PER_COLUMN, _MAX_COLUMNS, _ROWS_PER_NEIGHBOUR = 10, 500, 3
_RIDGE, _LARGEST = 1e-6, 1 - 1e-7
_FEWEST_GROUPS = 20
# Gibbs sweeps over the gaps, and the turns in which the columns take one.
_SWEEPS, _TURNS = 4, 16


class Ends(NamedTuple):
    """A block of pairs. Arrays are (2, B, n), one for each end, and zero in rows without the pair."""

    block: slice
    scores: Singles
    residuals: Singles  # with a mean square of 1
    others: Singles  # what the other columns predict
    used: Singles  # (B, n)
    weights: Floats
    freedom: Floats

    def influence(self) -> Singles:
        """(B, n): each row's part in the error of Fisher's z of the weight."""
        (a, b), rho = self.residuals, self.weights.astype(np.float32)[:, None]
        return (a * b + rho / 2 * (a * a + b * b)) / (1 - rho**2)


class Regressions:
    def __init__(self, sample: Sample, edges: NDArray[np.int64], whole: bool | None = None) -> None:
        self.sample, self.scores = sample, sample.adjusted()
        self._edges = None if (self.can_be_whole(sample) if whole is None else whole) else edges
        self._regress(self.scores)
        factors = np.empty((self.scores.shape[1], 0), dtype=np.float32)
        if self._edges is not None and sample.background:
            factors = np.linalg.qr((leading_axes(self.scores).T @ self.scores).T)[0]
            self._regress(self.scores - self.scores @ factors @ factors.T)
        rng = np.random.default_rng(0)
        for _ in range(0 if sample.seen is None else _SWEEPS):
            self._redraw(rng)
            self._regress(self.scores - self.scores @ factors @ factors.T)
        self.terms += factors.shape[1]

    def _regress(self, scores: Singles) -> None:
        if self._edges is None:
            self._regress_on_all()
        else:
            self._regress_on_neighbours(scores, self._edges)

    def _redraw(self, rng: np.random.Generator) -> None:
        """Draw the gaps from the regressions themselves. The score model's draws are blurred by its noise."""
        assert self.sample.seen is not None
        dim, rows = self.scores.shape
        spreads = np.sqrt(np.square(self.residuals).sum(axis=1) / np.maximum(rows - self.terms, 1))
        for some in np.array_split(rng.permutation(dim), min(dim, _TURNS)):
            drawn = spreads[some, None] * rng.standard_normal((len(some), rows))
            change = ((drawn - self.residuals[some]) * ~self.sample.seen[some]).astype(np.float32)
            self.scores[some] += change
            self.residuals[some] += change
            self.residuals -= self.slopes[:, some] @ change

    @staticmethod
    def can_be_whole(sample: Sample) -> bool:
        dim, rows = sample.scores.shape
        needed = _ROWS_PER_NEIGHBOUR if sample.background else _ROWS_PER_COLUMN
        return dim <= min(rows * sample.free_share / needed, _MAX_COLUMNS)

    def _regress_on_all(self) -> None:
        wide, dim = self.scores.astype(float), len(self.scores)
        precision = np.linalg.inv(wide @ wide.T / wide.shape[1] + _RIDGE * np.eye(dim))
        precision /= precision.diagonal()[:, None].copy()
        self.slopes, self.terms = np.eye(dim) - precision, np.full(dim, dim - 1)
        self.residuals = (precision @ wide).astype(np.float32)

    def _regress_on_neighbours(self, scores: Singles, edges: NDArray[np.int64]) -> None:
        (dim, rows), ends = scores.shape, np.concatenate([edges, edges[:, ::-1]])
        graph = csr_array((np.ones(len(ends)), ends.T), shape=(dim, dim))
        degrees, graph.data[:] = np.diff(graph.indptr), 0
        self.residuals, self.terms = scores.copy(), degrees.clip(max=rows // _ROWS_PER_NEIGHBOUR)
        for degree in np.unique(self.terms[self.terms > 0]):
            alike = np.flatnonzero(self.terms == degree)
            for nodes in np.array_split(
                alike, min(-(-len(alike) * degree * rows // BLOCK_CELLS), len(alike))
            ):
                places = graph.indptr[nodes, None] + np.arange(degree)
                design, own = scores[graph.indices[places]].astype(float), scores[nodes, :, None]
                slopes = np.linalg.solve(
                    design @ design.swapaxes(1, 2) + _RIDGE * rows * np.eye(degree), design @ own
                )
                graph.data[places] = slopes[..., 0]
                self.residuals[nodes] -= (slopes.swapaxes(1, 2) @ design)[:, 0]
        self.slopes = graph

    def of(self, pairs: NDArray[np.int64]) -> Iterator[Ends]:
        rows, seen = self.scores.shape[1], self.sample.seen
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
            # A hub's many regressors take more of its residual than of its neighbour's.
            kept = (1 - self.terms[ends] / (rows * self.sample.free_share)).clip(min=0.1)
            weights = shared / np.sqrt(powers.prod(axis=0) * kept.max(axis=0) / kept.min(axis=0))
            yield Ends(
                slice(first, first + step),
                scores,
                residuals / np.sqrt(powers).astype(np.float32)[..., None],
                scores - residuals - slopes.astype(np.float32)[..., None] * scores[::-1],
                used,
                weights.clip(-_LARGEST, _LARGEST),
                np.maximum(count * self.sample.free_share * kept.min(axis=0) - 2, 1),
            )

    def variances(self, influence: Singles, ends: Ends) -> Floats:
        """Of the means of `influence`, (..., B, n). Rows of one subject count as one if that gives more."""
        count = np.maximum(ends.used.sum(axis=1), 1)
        centred = influence - influence.sum(axis=-1, keepdims=True) * (ends.used / count[:, None])
        result = np.square(centred).sum(axis=-1, dtype=float) / count / ends.freedom
        groups = self.sample.covariates and self.sample.covariates.groups
        if groups is not None and (subjects := len(np.unique(groups))) >= _FEWEST_GROUPS:
            members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
            sums = np.square(members @ centred.reshape(-1, len(groups)).T).sum(axis=0).reshape(result.shape)
            result = np.maximum(result, sums / count**2 * subjects / (subjects - 1))
        return result.clip(min=1e-12)
