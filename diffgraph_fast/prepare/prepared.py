"""`Prepared`: the rows in every form that a fit needs, worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..helpers.checks import as_rows
from .adjustment import adjusted
from .categories import as_coordinates, owners_of
from .columns import modelled_columns, varying_columns
from .covariates import Covariates
from .marginals import Floats, Ranks, normal_scores
from .missing import occupied_rows, seldom_observed_together
from .review import review_adjusted, without_false_rows
from .rows import Adjustments, Rows, check_enough
from .scores import Scores
from .streams import stream

# The search takes no more rows than the first number. A wide table gets fewer, to save time, down to the
# third number, and fewer still only to stay within the last number of cells.
_MAX_TESTED_ROWS, _AMPLE_CELLS, _WANTED_ROWS, _MAX_CELLS = 20_000, 5_000_000, 2500, 50_000_000
_ROWS_PER_LABEL = 20
_EXAMPLES = 1000


@dataclass(frozen=True, eq=False)
class Prepared:
    """A *node* is a column of the table or a pixel. A *coordinate* is a variable of the score model.

    A table's constant columns have no coordinate. The others come in an order that depends on their values
    and not on their positions, so that reordering a table cannot change its graph.

    A category is a block of coordinates. Its first stands for it in the tests, and `data` has its others
    after those of all the nodes.
    """

    rows: Rows  # in their own units
    data: Tensor  # the first `len(data)` of those as the model sees them, by coordinate; NaN if missing
    scores: Scores  # by coordinate, for all rows or a large sample of them
    node_of: NDArray[np.intp]  # for each coordinate
    varies: NDArray[np.bool_]  # for each node
    unobserved_pairs: NDArray[np.int64]  # (P, 2): nodes that too few rows have together
    order: NDArray[np.intp]  # a random order of `data`, whose first rows are the anchors
    adjustments: Adjustments
    is_ranked: bool  # whether `data` holds normal scores
    is_from_version_2: bool = False  # its random draws then come from the seed itself, as they did
    all_scores: Scores | None = None  # of all rows, if `scores` are of a sample
    # Only until it is `reduced`: the rows that `scores` has, and all rows in batches of at most as many.
    sampled: NDArray[np.intp] | None = None
    batches: Sequence[NDArray[np.intp]] = ()

    @property
    def is_images(self) -> bool:
        return len(self.rows.shape) > 1

    @property
    def owners(self) -> NDArray[np.intp]:
        """For each of the model's coordinates, the first of its block."""
        return owners_of(self.scores.levels)

    @property
    def examples(self) -> Floats:
        """The rows that `data` holds, in their own units."""
        return self.rows.values[: len(self.data)]

    def coordinates_of(self, nodes: NDArray) -> NDArray[np.int64]:
        """The coordinate of each of `nodes`, or -1 for a constant column."""
        coordinates = np.full(len(self.varies), -1, dtype=np.int64)
        coordinates[self.node_of] = np.arange(len(self.node_of))
        return coordinates[nodes]

    def node_pairs(self, pairs: NDArray) -> NDArray[np.int64]:
        """(P, 2) with i < j, from pairs of coordinates."""
        return np.sort(self.node_of[pairs].reshape(-1, 2), axis=1).astype(np.int64)

    def coordinate_pairs(self, pairs: NDArray) -> NDArray[np.int64]:
        """The inverse, without the pairs that have a constant column."""
        ends = np.sort(self.coordinates_of(pairs), axis=1)
        return ends[ends[:, 0] >= 0]

    def reduced(self, imputed: Tensor) -> "Prepared":
        """What a fit keeps after training: `data` for some random rows only, with their `imputed` values."""
        examples = self.order[:_EXAMPLES]
        rows = self.rows.at(self.order if self._adjusts_jointly else examples)
        needed = {name: rows.covariates[name] for name in self.adjustments.columns if self._adjusts_jointly}
        return replace(
            self,
            rows=rows._replace(covariates=needed, lines=None),
            data=imputed[examples],
            order=np.arange(len(examples)),
            sampled=None,
            batches=(),
        )

    def data_for(self, new: Rows, seed: int) -> Tensor:
        """Further rows as the model would have seen them."""
        rows = self.rows.followed_by(new) if self._adjusts_jointly else new
        values, covariates = adjusted(rows, self.adjustments, stream(seed, is_old=self.is_from_version_2))
        values, examples = (
            as_coordinates(each[:, self.node_of], self.scores.levels) for each in (values, self.examples)
        )
        is_ranked = self.is_ranked | (self.scores.levels[self.owners] > 0)
        if is_ranked.any():
            ranks = Ranks.of(values) if self.adjustments.any() else Ranks.among(values, examples)
            values = np.where(is_ranked, ranks.normal_scores(), values)
        covariates = covariates and covariates.at(slice(None), self.node_of[self.owners])
        return _model_input(values, covariates, self.is_ranked)[-len(new.values) :].view(
            -1, *self.data.shape[1:]
        )

    @property
    def _adjusts_jointly(self) -> bool:
        """Whether further rows are adjusted together with the fit's. A time series is adjusted by itself."""
        return self.adjustments.any() and not self.adjustments.time_series


def prepare(
    rows: Rows, adjustments: Adjustments, marginals: str, checks: bool, rng: np.random.Generator
) -> Prepared:
    is_table = len(rows.shape) == 1
    is_ranked = marginals == "normal" or (marginals == "auto" and is_table)
    if checks and is_table:
        rows = without_false_rows(rows, adjustments)
    values, covariates = adjusted(rows, adjustments, rng)
    if not (usable := occupied_rows(values)).all():
        rows, values = check_enough(rows.at(usable)), values[usable]
        covariates = covariates and covariates.at(usable)
    varies, unobserved_pairs = varying_columns(values), seldom_observed_together(values)
    ranks, node_of = Ranks.of(values) if is_table or is_ranked else None, np.arange(len(varies))
    if ranks and is_table:
        node_of = modelled_columns(values, ranks, np.flatnonzero(varies), rows.names, rows.level_counts > 0)
        if checks:
            review_adjusted(rows, values, adjustments)
        values, ranks = values[:, node_of], ranks.at(node_of)
        covariates = covariates and covariates.at(slice(None), node_of)
    levels, inputs = rows.level_counts[node_of], ranks.normal_scores(rng) if ranks and is_ranked else values
    if levels.any():
        # Spreading each indicator's ties at random gives a category a density, as it does a rating.
        owners, indicators = owners_of(levels), as_coordinates(values, levels)
        inputs, coded = inputs[:, owners], levels[owners] > 0
        inputs[:, coded] = Ranks.of(indicators[:, coded]).normal_scores(rng)
    data = _model_input(inputs, covariates, is_ranked)
    order = rng.permutation(len(data))
    sampled, batches = _rows_to_test(len(values), len(node_of), covariates, rng)
    tested, whole = slice(None) if sampled is None else sampled, None
    if ranks:
        whole = Scores.of(ranks, covariates).with_categories(values, levels)
    scores = Scores.of(Ranks.of(values[tested])) if whole is None else whole.at(tested)
    data = data if is_table else data.view(-1, *rows.shape)
    prepared = Prepared(rows, data, scores, node_of, varies, unobserved_pairs, order, adjustments, is_ranked)
    if whole is None or sampled is None or not is_table:
        return prepared
    return replace(prepared, all_scores=whole.at(slice(None)), sampled=sampled, batches=batches)


def _model_input(values: Floats, covariates: Covariates | None, is_ranked: bool) -> Tensor:
    if covariates is not None:
        values = covariates.column_residuals(values)
        values = normal_scores(values) if is_ranked else values
    missing = np.isnan(values)
    if not missing.any():
        return as_rows("X", values)
    return as_rows("X", np.where(missing, 0, values)).masked_fill_(torch.from_numpy(missing), torch.nan)


def _rows_to_test(
    count: int, dim: int, covariates: Covariates | None, rng: np.random.Generator
) -> tuple[NDArray[np.intp] | None, list[NDArray[np.intp]]]:
    """Of very many rows, a sample, and all in batches. Both keep their order, and small groups whole."""
    limit = min(_MAX_TESTED_ROWS, max(_AMPLE_CELLS // dim, _WANTED_ROWS), _MAX_CELLS // dim)
    if count <= limit:
        return None, []
    order = rng.permutation(count)
    if covariates is not None and covariates.labels.max() * _ROWS_PER_LABEL > limit:
        order = np.argsort(rng.permutation(covariates.labels.max() + 1)[covariates.labels], kind="stable")
    return np.sort(order[:limit]), [np.sort(part) for part in np.array_split(order, -(-count // limit))]
