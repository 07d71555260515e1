"""Images: every pixel is modelled as it is, and the Hessian alone selects the edges."""

from typing import Any

import numpy as np

from ..helpers.checks import as_rows
from ..models.base import ScoreModel
from ..prepare.columns import varying_columns
from ..prepare.marginals import normal_scores
from ..prepare.rows import Prepared, Rows

# The sampling error at lower levels lifts every pair of pixels that vary above the background.
LEVELS: tuple[int, ...] = (25, 30, 35)
_TRAJECTORIES = 512


def prepare(rows: Rows, marginals: str, rng: np.random.Generator) -> Prepared:
    varying = varying_columns(rows.values)
    data = as_rows("X", normal_scores(rows.values, rng) if marginals == "normal" else rows.values)
    return Prepared(data.view(-1, *rows.shape), np.arange(len(varying)), varying)


def sampling(options: dict[str, Any]) -> dict[str, Any]:
    if options["variance_reduction"] and options["n_trajectories"] is None:
        return options | {"n_trajectories": _TRAJECTORIES}
    return options


def confirmation(*_: object, **__: object) -> None:
    """The tests assume columns with few neighbours and a density, and pixels have neither."""


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return model
