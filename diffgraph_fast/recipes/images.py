"""Images: every pixel is modelled as it is, and the Hessian alone selects the edges."""

from typing import Any

import numpy as np
from torch import Tensor

from ..engine.checkpoint import saved_settings
from ..engine.hessians import hessian_stats
from ..engine.stats import HessianStats, at_positions
from ..helpers.checks import as_rows
from ..models.base import ScoreModel
from ..prepare.columns import varying_columns
from ..prepare.marginals import normal_scores
from ..prepare.rows import Prepared, Remedies, Rows
from ..selection.excess import Excess
from ..selection.pairs import PairView
from .tables import LEVELS

_PILOT_SHARE, _MIN_PILOT_ANCHORS = 1 / 8, 4
# The levels that are kept hold this much of the weight that selection would give to all of them.
_KEPT_WEIGHT = 0.8
_MAX_GROWTH = 16


def prepare(
    rows: Rows, remedies: Remedies, marginals: str, checks: bool, rng: np.random.Generator
) -> Prepared:
    varying = varying_columns(rows.values)
    data = as_rows("X", normal_scores(rows.values, rng) if marginals == "normal" else rows.values)
    return Prepared(data.view(-1, *rows.shape), np.arange(len(varying)), varying, rows, rows.values)


def sample(
    model: ScoreModel, anchors: Tensor, level: int | None, tests: bool, options: dict[str, Any]
) -> HessianStats:
    if options["levels"] is None:
        levels, trajectories = _levels_and_trajectories(model, anchors, options)
        options = options | {
            "levels": levels if level is None or level in levels else sorted([*levels, level]),
            "n_trajectories": options["n_trajectories"] or trajectories,
        }
    return hessian_stats(model, anchors, **options)


def _levels_and_trajectories(
    model: ScoreModel, anchors: Tensor, options: dict[str, Any]
) -> tuple[list[int], int]:
    """The levels that stand highest above their floor in a pilot run, and enough trajectories for them."""
    if saved := saved_settings(options["checkpoint"]):
        return saved["levels"], saved["n_trajectories"]
    few = anchors[: max(int(_PILOT_SHARE * len(anchors)), _MIN_PILOT_ANCHORS)]
    options = {**options, "levels": LEVELS, "checkpoint": None}
    pilot = hessian_stats(model, few, **options)
    weights = Excess(PairView(pilot)).weights
    best = np.argsort(-weights)
    kept = np.sort(best[: np.searchsorted(weights[best].cumsum(), _KEPT_WEIGHT) + 1]).tolist()
    pilot = at_positions(pilot, kept)
    needed = Excess(PairView(pilot)).trajectories_needed(len(anchors))
    return list(pilot.levels), min(max(needed, pilot.n_trajectories), _MAX_GROWTH * pilot.n_trajectories)


def confirmation(*_: object, **__: object) -> None:
    """The tests assume columns with few neighbours and a density, and pixels have neither."""


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return model
