"""`Result`: all that a fit found, and the questions that can be asked of it without fitting again."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse
from torch import Tensor

from ..answers.edges import Edge
from ..answers.links import RowEvidence, Shapes
from ..answers.local import LEVEL, on_the_weights_scale, pair_hessians
from ..answers.ranking import all_scores, candidate_scores, edge_scores
from ..answers.stability import selection_shares
from ..engine.blocks import by_block
from ..engine.job import Job
from ..engine.pilots import whole_statistics
from ..engine.settings import Options
from ..engine.stats import PairStats, Stats, as_matrices, widened
from ..engine.views import pairs_of, positions_in, sparse_symmetric, values_at
from ..helpers.memory import BLOCK_CELLS
from ..helpers.trouble import notice
from ..independence.known import Known
from ..independence.marginal import borne_out
from ..independence.verdicts import Verdicts, pairs_within
from ..models.base import ScoreModel
from ..models.subset import ColumnSubset
from ..numerics import widths
from ..prepare.columns import Name
from ..prepare.prepared import Prepared
from ..prepare.streams import stream
from ..selection.rules import select_graph

# A (D, D) array, or a `scipy.sparse.csr_array` if the result is sparse.
Matrix = Any

_TYPICAL_ROWS, _SHOWN_PAIRS = 500, 5
# Constant columns do not count toward `widths.DENSE`, up to this many columns in all.
_DENSE_WITH_CONSTANTS = 10_000


def interactions_of(model: ScoreModel, prepared: Prepared) -> list[tuple[int, ...]]:
    """The model's sets of interacting coordinates, with each category's first in place of its others."""
    owners = prepared.owners.tolist()
    sets = (tuple(sorted({owners[k] for k in members})) for members in model.interactions)
    return [members for members in dict.fromkeys(sets) if len(members) > 2]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The model and the verdicts are by coordinate. All else, and every method's pairs, are by node."""

    prepared: Prepared  # reduced to what is needed after training
    n_rows: int
    model: ScoreModel
    stats: Stats  # of all pairs, or only of those that the model links
    pair_scores: Matrix  # from the Hessian alone
    verdicts: Verdicts | None  # None if no tests were run
    untested: NDArray[np.int64]  # (P, 2)
    tests_shapes: bool  # whether the rows can show that a link is nonlinear, which those of images cannot
    known: Known = field(default_factory=Known)

    @property
    def is_confounded(self) -> bool:
        return self.verdicts is not None and self.verdicts.is_confounded

    @functools.cached_property
    def whole_stats(self) -> Stats:
        """As whole matrices, unless the table is too wide for those."""
        wide = len(self.prepared.node_of) > widths.DENSE or len(self.prepared.varies) > _DENSE_WITH_CONSTANTS
        return self.stats if wide else as_matrices(self.stats)

    def whole_model(self) -> ScoreModel:
        """The model, for rows with all their columns in their own order, and then further coordinates."""
        if self.prepared.is_images:
            return self.model
        dim, further = len(self.prepared.varies), len(self.prepared.owners) - len(self.prepared.node_of)
        columns = [*self.prepared.node_of.tolist(), *range(dim, dim + further)]
        return ColumnSubset((dim + further,), self.model.schedule, self.model, columns).eval()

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

    def between_pixels(self) -> Matrix:
        """The graph in which a pixel's channels are one node. An edge is at its best scoring channels."""
        channels, pixels = self.prepared.rows.shape[0], math.prod(self.prepared.rows.shape[1:])
        edges = pairs_of(select_graph(self.stats, blocks=np.tile(np.arange(pixels), channels)))
        choices = edges[:, None] + pixels * np.argwhere(np.ones((channels, channels)))
        scores = values_at(self.pair_scores, *choices.reshape(-1, 2).T).reshape(choices.shape[:2])
        scores = np.where(self.prepared.varies[choices].all(axis=2), scores, -np.inf)
        return self.matrix(choices[np.arange(len(edges)), scores.argmax(axis=1)], True)

    def confirmed(self, adjacency: Matrix, fdr: float) -> Matrix:
        """For images, on which the model was trained."""
        pairs = pairs_of(adjacency)
        return self.matrix(
            pairs[borne_out(self.prepared.scores, self.prepared.coordinates_of(pairs), fdr)], True
        )

    def notice_contradictions(self, fdr: float) -> None:
        """Of forbidden pairs that the tests would have selected."""
        if self.verdicts is None:
            return
        pairs, names = self.prepared.coordinate_pairs(self.known.forbidden), self.prepared.rows.names
        if len(linked := self.prepared.node_pairs(pairs[self.verdicts.q_values_of(pairs) <= fdr])):
            shown = "; ".join(f"{names[i]!r} and {names[j]!r}" for i, j in linked[:_SHOWN_PAIRS].tolist())
            notice(
                f"the rows show a forbidden link: {shown}{'; ...' * (len(linked) > _SHOWN_PAIRS)}. "
                "Ruling it out can give false edges nearby"
            )

    def with_known(self, adjacency: Matrix) -> Matrix:
        if not any(map(len, self.known)):
            return adjacency
        return self.matrix(self.known.imposed_on(pairs_of(adjacency)), True)

    def stats_at(self, level: int, n_anchors: int, options: Options) -> Stats:
        """For a level that the fit did not sample."""
        job = Job.of(self.model, self.prepared.data[:n_anchors], replace(options, levels=[level]))
        return widened(
            by_block(whole_statistics(job), self.prepared.owners), self.prepared.node_of, self.prepared.varies
        )

    def edges(self, adjacency: Matrix, names: Sequence[Name]) -> list[Edge]:
        """By falling score."""
        pairs, scores = pairs_of(adjacency), self.prepared.scores
        ends, shapes = self.prepared.coordinates_of(pairs), Shapes.of_hessian(self.stats, pairs)
        rows = RowEvidence.of(scores, ends, self.is_confounded, self.tests_shapes, self.prepared.all_scores)
        confidences = np.zeros(len(pairs)) if self.verdicts is None else 1 - self.verdicts.q_values_of(ends)
        if self.tests_shapes:
            sets = interactions_of(self.model, self.prepared) if self.model.fits_interactions else []
            interacting = [k for members in sets for k in members]
            first, second = np.isin(ends, interacting).T
            is_discrete = scores.is_discrete[ends[:, 0]] | scores.is_discrete[ends[:, 1]]
            shapes = shapes.checked(rows, confidences, first & second, is_discrete)
        coded = scores.has_category(ends)
        weight, low, high, pull = rows.weight_columns(shapes.signs)
        columns = (
            self._edge_scores(pairs),
            *(np.where(coded, 0, part) for part in shapes),
            confidences,
            *(weight, np.where(coded, low.clip(min=0), low), high, pull),
        )
        edges = [
            Edge._of(names[i], names[j], values, self.verdicts is not None)
            for (i, j), values in zip(pairs.tolist(), np.column_stack(columns).tolist(), strict=True)
        ]
        return sorted(self.marked(edges, pairs), key=lambda edge: -edge.score)

    def _edge_scores(self, pairs: NDArray[np.int64]) -> NDArray[np.float64]:
        from_hessian = values_at(self.pair_scores, *pairs.T)
        if self.verdicts is None or self.verdicts.sizes is None:
            return from_hessian
        return edge_scores(self.verdicts, self.prepared.coordinates_of(pairs), from_hessian)

    def ranking(self, pairs: NDArray[np.int64]) -> Matrix:
        """The scores of all pairs, if these `pairs` are the edges."""
        if self.verdicts is None or self.verdicts.sizes is None:
            return self.in_final_form(self.pair_scores)
        nodes, dim = self.prepared.node_of, len(self.prepared.varies)
        from_hessian = csr_array(self.pair_scores)[nodes][:, nodes]
        if isinstance(self.whole_stats, PairStats):
            own = candidate_scores(self.verdicts, from_hessian)
            listed = pairs_of(own)
            scores = self.matrix(self.prepared.node_pairs(listed), values_at(own, *listed.T))
        else:
            scores, edges = np.zeros((dim, dim)), self.prepared.coordinate_pairs(pairs)
            scores[np.ix_(nodes, nodes)] = all_scores(
                self.prepared.scores, self.verdicts, edges, from_hessian.toarray()
            )
        settled = np.concatenate([pairs, self.known.forbidden])
        scores = scores - self.matrix(settled, values_at(scores, *settled.T))
        return scores + self.matrix(pairs, self._edge_scores(pairs))

    def marked(self, edges: list[Edge], pairs: NDArray[np.int64]) -> list[Edge]:
        """In place."""
        coded = (self.prepared.rows.level_counts[pairs].sum(axis=1) > 0).tolist()
        for edge, has_category, place in zip(
            edges, coded, positions_in(self.known.required, pairs).tolist(), strict=True
        ):
            edge.categorical, edge.required = has_category, place >= 0
        return edges

    def stability(self, fdr: float, count: int, seed: int, progress: bool | None) -> Matrix:
        assert self.verdicts is not None
        start, rng = pairs_within(interactions_of(self.model, self.prepared)), stream(seed, count)
        known = Known(*map(self.prepared.coordinate_pairs, self.known))
        shares = selection_shares(
            self.prepared.scores, self.verdicts, start, known, fdr, count, rng, progress
        )
        pairs = self.prepared.node_pairs(np.array(list(shares), dtype=np.int64))
        return self.matrix(pairs, np.array(list(shares.values())))

    def hessians(self, data: Tensor, pairs: NDArray, level: int, options: Options) -> NDArray[np.float32]:
        """(n, P) at `data`, which is as the model sees it. Those of constants and categories are zero."""
        ends, result = self.prepared.coordinates_of(pairs), np.zeros((len(data), len(pairs)), np.float32)
        if (modelled := (ends >= 0).all(axis=1) & ~self.prepared.scores.has_category(ends)).any():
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
