"""Tables: the normal scores of the columns that vary are modelled, and tests confirm the edges."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.checkpoint import saved_settings
from ..engine.hessians import hessian_stats
from ..engine.pairs import pair_stats
from ..engine.stats import Stats
from ..helpers.checks import as_rows
from ..models.base import ScoreModel
from ..models.compact import CompactScore
from ..models.subset import ColumnSubset
from ..prepare.columns import modelled_columns, varying_columns
from ..prepare.marginals import normal_scores
from ..prepare.rows import Prepared, Rows
from ..selection.confirm import Confirmation, confirm

# Neighbouring levels say nearly the same, and low ones blur the graph least.
LEVELS: tuple[int, ...] = (1, 2, 4, 6, 9, 12, 15, 19, 24, 30)
# Up to the first width all pairs are sampled. Up to the second, results are whole matrices all the same.
_ALL_PAIRS_COLUMNS, DENSE_COLUMNS = 64, 2000
# The model's own pairs stand far above the sampling error, so these need fewer trajectories and levels.
_LISTED_TRAJECTORIES, _HALVED_ABOVE, _WIDE_LEVELS = 64, 1000, LEVELS[:4]


def prepare(rows: Rows, marginals: str, rng: np.random.Generator) -> Prepared:
    varying = varying_columns(rows.values)
    columns = modelled_columns(rows.values, np.flatnonzero(varying), rows.names)
    table = rows.values[:, columns]
    return Prepared(
        as_rows("X", table if marginals == "raw" else normal_scores(table, rng)), columns, varying
    )


def sample(
    model: ScoreModel, anchors: Tensor, level: int | None, tests: bool, options: dict[str, Any]
) -> Stats:
    dim, saved = model.dim, saved_settings(options["checkpoint"])
    wide = dim > DENSE_COLUMNS

    def with_levels(default: tuple[int, ...]) -> dict[str, Any]:
        return options | {"levels": options["levels"] or sorted({*default, level} - {None})}

    # The paper's rules compare all pairs. A run that was begun on all pairs goes on with them.
    listed = wide or (tests and dim > _ALL_PAIRS_COLUMNS) if saved is None else saved.get("pairs") is not None
    if not (listed and isinstance(model, CompactScore) and model.pairwise is not None):
        return hessian_stats(model, anchors, **with_levels(LEVELS))
    if options["variance_reduction"] and options["n_trajectories"] is None:
        options = options | {"n_trajectories": _LISTED_TRAJECTORIES // (1 + (dim > _HALVED_ABOVE))}
    own = torch.arange(dim, device=anchors.device)[:, None].expand(-1, 2)
    return pair_stats(
        model,
        anchors,
        torch.cat([own, model.coupled_pairs()]),
        **with_levels(_WIDE_LEVELS if wide else LEVELS),
    )


def confirmation(
    rows: Rows,
    prepared: Prepared,
    stats: Stats,
    model: ScoreModel,
    rng: np.random.Generator,
    progress: bool | None,
) -> Confirmation:
    interactions = model.interactions if isinstance(model, CompactScore) else ()
    learnt = bool(interactions) and model.mlp is not None
    verdicts = confirm(rows.values[:, prepared.columns], stats, interactions, learnt, rng, progress)
    return verdicts._replace(pairs=np.sort(prepared.columns[verdicts.pairs], axis=1))


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return ColumnSubset(prepared.varying.shape, model.schedule, model, prepared.columns.tolist()).eval()
