"""`Result`: all that a fit found, and the questions that can be asked of it without fitting again."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from torch import Tensor

from ..answers.edges import Edge
from ..answers.links import RowEvidence, Shapes
from ..answers.local import LEVEL, on_the_weights_scale, pair_hessians
from ..answers.stability import selection_shares
from ..engine.job import Job
from ..engine.pilots import whole_statistics
from ..engine.settings import Options
from ..engine.stats import PairStats, Stats, as_matrices, widened
from ..engine.views import pairs_of, sparse_symmetric, values_at
from ..helpers.memory import BLOCK_CELLS
from ..independence.verdicts import Verdicts, pairs_within
from ..models.base import ScoreModel
from ..models.subset import ColumnSubset
from ..numerics import widths
from ..prepare.columns import Name
from ..prepare.prepared import Prepared

# A (D, D) array, or a `scipy.sparse.csr_array` if the result is sparse.
Matrix = Any

_TYPICAL_ROWS = 500
# Constant columns do not count toward `widths.DENSE`, up to this many columns in all.
_DENSE_WITH_CONSTANTS = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The model and the verdicts are by coordinate. All else, and every method's pairs, are by node."""

    prepared: Prepared  # reduced to what is needed after training
    n_rows: int
    model: ScoreModel
    stats: Stats  # of all pairs, or only of those that the model links
    pair_scores: Matrix
    verdicts: Verdicts | None  # None if no tests were run
    untested: NDArray[np.int64]  # (P, 2)
    tests_shapes: bool  # whether the rows can show that a link is nonlinear, which those of images cannot

    @property
    def is_confounded(self) -> bool:
        return self.verdicts is not None and self.verdicts.is_confounded

    @functools.cached_property
    def whole_stats(self) -> Stats:
        """As whole matrices, unless the table is too wide for those."""
        wide = len(self.prepared.node_of) > widths.DENSE or len(self.prepared.varies) > _DENSE_WITH_CONSTANTS
        return self.stats if wide else as_matrices(self.stats)

    def whole_model(self) -> ScoreModel:
        """The model, for rows that have all their columns in their own order."""
        if self.prepared.is_images:
            return self.model
        shape, columns = self.prepared.rows.shape, self.prepared.node_of.tolist()
        return ColumnSubset(shape, self.model.schedule, self.model, columns).eval()

    def in_final_form(self, matrix: Matrix) -> Matrix:
        return (
            matrix.toarray() if issparse(matrix) and not isinstance(self.whole_stats, PairStats) else matrix
        )

    def matrix(self, pairs: NDArray[np.int64], values: NDArray | bool) -> Matrix:
        first, second = pairs.reshape(-1, 2).T
        values = np.broadcast_to(values, first.shape)
        return self.in_final_form(sparse_symmetric(values, first, second, len(self.prepared.varies)))

    def tested_graph(self, fdr: float) -> Matrix:
        if self.verdicts is None:
            raise ValueError("no tests were run in this fit: fit with selection='auto' to select by fdr")
        return self.matrix(self.prepared.node_pairs(self.verdicts.chosen(fdr)), True)

    def stats_at(self, level: int, n_anchors: int, options: Options) -> Stats:
        """For a level that the fit did not sample."""
        job = Job.of(self.model, self.prepared.data[:n_anchors], replace(options, levels=[level]))
        return widened(whole_statistics(job), self.prepared.node_of, self.prepared.varies)

    def edges(self, adjacency: Matrix, names: Sequence[Name]) -> list[Edge]:
        """By falling score."""
        pairs, scores = pairs_of(adjacency), self.prepared.scores
        ends, shapes = self.prepared.coordinates_of(pairs), Shapes.of_hessian(self.stats, pairs)
        rows = RowEvidence.of(scores, ends, self.is_confounded, self.tests_shapes)
        confidences = np.zeros(len(pairs)) if self.verdicts is None else 1 - self.verdicts.q_values_of(ends)
        if self.tests_shapes:
            interacting = [
                k for members in self.model.interactions if self.model.fits_interactions for k in members
            ]
            first, second = np.isin(ends, interacting).T
            is_discrete = scores.is_discrete[ends[:, 0]] | scores.is_discrete[ends[:, 1]]
            shapes = shapes.checked(rows, confidences, first & second, is_discrete)
        columns = (
            values_at(self.pair_scores, *pairs.T),
            *shapes,
            confidences,
            *rows.weight_columns(shapes.signs),
        )
        edges = [
            Edge._of(names[i], names[j], values, self.verdicts is not None)
            for (i, j), values in zip(pairs.tolist(), np.column_stack(columns).tolist(), strict=True)
        ]
        return sorted(edges, key=lambda edge: -edge.score)

    def stability(self, fdr: float, count: int, seed: int, progress: bool | None) -> Matrix:
        assert self.verdicts is not None
        start, rng = pairs_within(self.model.interactions), np.random.default_rng([seed, count])
        shares = selection_shares(self.prepared.scores, self.verdicts, start, fdr, count, rng, progress)
        pairs = self.prepared.node_pairs(np.array(list(shares), dtype=np.int64))
        return self.matrix(pairs, np.array(list(shares.values())))

    def hessians(self, data: Tensor, pairs: NDArray, level: int, options: Options) -> NDArray[np.float32]:
        """(n, P) at `data`, which is as the model sees it. A constant column's entries are zero."""
        ends, result = self.prepared.coordinates_of(pairs), np.zeros((len(data), len(pairs)), np.float32)
        if (modelled := (ends >= 0).all(axis=1)).any():
            result[:, modelled] = pair_hessians(self.model, data, ends[modelled], level, options)
        return result

    def local_strengths(
        self, data: Tensor, edges: Sequence[Edge], pairs: NDArray, options: Options
    ) -> NDArray[np.float32]:
        """(n, E) at `data`, for the `edges` between `pairs`. It is NaN where an edge's end is missing."""
        options, stats, examples = replace(options, sampler="autograd"), self.stats, self.prepared.data
        position = int(np.argmin(np.abs(np.array(stats.levels) - LEVEL)))
        diagonal = (
            stats.diagonal[position] if isinstance(stats, PairStats) else stats.mean[position].diagonal()
        )
        weights, signs = np.array([(edge.weight, edge.sign) for edge in edges]).reshape(-1, 2).T
        typical = self.hessians(examples[:_TYPICAL_ROWS], pairs, LEVEL, options)
        factors, offsets = on_the_weights_scale(typical, diagonal.abs().cpu().numpy()[pairs], weights, signs)
        parts = []
        for block in data.to(examples.device).split(max(4 * BLOCK_CELLS // data[0].numel(), 1)):
            missing = (
                block.isnan().flatten(1).cpu().numpy()[:, self.prepared.coordinates_of(pairs)].any(axis=2)
            )
            values = self.hessians(
                torch.where(block.isnan(), examples.mean(dim=0), block), pairs, LEVEL, options
            )
            parts.append(np.where(missing, np.nan, values * factors + offsets).astype(np.float32))
        return np.concatenate(parts)
