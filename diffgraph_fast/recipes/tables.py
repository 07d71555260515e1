"""Tables: the normal scores of the columns that vary are modelled, and tests confirm the edges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..engine.hessians import hessian_stats
from ..engine.stats import HessianStats
from ..helpers.checks import as_rows
from ..models.base import ScoreModel
from ..models.subset import ColumnSubset
from ..prepare.columns import modelled_columns, varying_columns
from ..prepare.marginals import normal_scores
from ..prepare.rows import Prepared, Rows
from ..selection.confirm import Confirmation, confirm

# Neighbouring levels say nearly the same, and low ones blur the graph least.
LEVELS: tuple[int, ...] = (1, 2, 4, 6, 9, 12, 15, 19, 24, 30)


def prepare(rows: Rows, marginals: str, rng: np.random.Generator) -> Prepared:
    varying = varying_columns(rows.values)
    columns = modelled_columns(rows.values, np.flatnonzero(varying), rows.names)
    table = rows.values[:, columns]
    return Prepared(
        as_rows("X", table if marginals == "raw" else normal_scores(table, rng)), columns, varying
    )


def sample(model: ScoreModel, anchors: Tensor, level: int | None, options: dict[str, Any]) -> HessianStats:
    options = {**options, "levels": options["levels"] or sorted({*LEVELS, level} - {None})}
    return hessian_stats(model, anchors, **options)


def confirmation(
    rows: Rows,
    prepared: Prepared,
    stats: HessianStats,
    higher_order: bool,
    rng: np.random.Generator,
    progress: bool | None,
) -> Confirmation:
    q_values, beyond_doubt = confirm(rows.values[:, prepared.columns], stats, higher_order, rng, progress)
    return Confirmation(_widened(q_values, prepared, 1.0), _widened(beyond_doubt, prepared, False))


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return ColumnSubset(prepared.varying.shape, model.schedule, model, prepared.columns.tolist()).eval()


def _widened(matrix: NDArray, prepared: Prepared, fill: float) -> NDArray:
    """A matrix over the modelled columns as one over all columns, with `fill` for the rest."""
    whole = np.full(2 * prepared.varying.shape, fill, dtype=matrix.dtype)
    whole[np.ix_(prepared.columns, prepared.columns)] = matrix
    return whole
