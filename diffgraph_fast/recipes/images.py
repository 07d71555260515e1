"""Images: every pixel is modelled as it is, and the Hessian alone selects the edges."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..engine.job import Job
from ..engine.pilots import whole_statistics
from ..engine.settings import Options
from ..engine.stats import HessianStats
from ..helpers.checks import as_rows
from ..models.base import ScoreModel
from ..prepare.columns import varying_columns
from ..prepare.marginals import normal_scores
from ..prepare.rows import Prepared, Remedies, Rows


def prepare(
    rows: Rows, remedies: Remedies, marginals: str, checks: bool, rng: np.random.Generator
) -> Prepared:
    varying = varying_columns(rows.values)
    data = as_rows("X", normal_scores(rows.values, rng) if marginals == "normal" else rows.values)
    return Prepared(data.view(-1, *rows.shape), np.arange(len(varying)), varying, rows, rows.values)


def sample(model: ScoreModel, anchors: Tensor, tests: bool, options: Options) -> HessianStats:
    return whole_statistics(Job.of(model, anchors, replace(options, usual_levels="auto")))


def confirmation(*_: object, **__: object) -> None:
    """The tests assume columns with few neighbours and a density, and pixels have neither."""


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return model
