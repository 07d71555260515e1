"""Tables: the normal scores of the columns that vary are modelled, and tests confirm the edges."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..answers.sample import Sample
from ..engine.checkpoint import saved_job
from ..engine.job import Job
from ..engine.pilots import listed_statistics, whole_statistics
from ..engine.settings import Options, pilot_levels
from ..engine.stats import Stats
from ..helpers.checks import as_rows
from ..helpers.trouble import notice
from ..models.base import ScoreModel
from ..models.compact import CompactScore
from ..models.subset import ColumnSubset
from ..prepare.columns import modelled_columns, varying_columns
from ..prepare.covariates import Covariates
from ..prepare.marginals import Floats, normal_scores, occupied_rows
from ..prepare.remedies import remedied
from ..prepare.review import review_remedied, reviewed
from ..prepare.rows import Prepared, Remedies, Rows, check_enough
from ..selection.confirm import Confirmation, confirm, rows_to_test
from ..selection.gaps import never_together
from ..tables.messages import counted

# Up to the first width all pairs are sampled. Up to the second, results are whole matrices all the same.
_ALL_PAIRS_COLUMNS, DENSE_COLUMNS = 64, 2000
# The model's own pairs stand far above the sampling error, so the widest tables use only the lowest levels.
_WIDE_LEVELS = 4


def prepare(
    rows: Rows, remedies: Remedies, marginals: str, checks: bool, rng: np.random.Generator
) -> Prepared:
    if checks:
        rows = reviewed(rows, remedies)
    values, covariates = remedied(rows, remedies, rng)
    if not (usable := occupied_rows(values)).all():
        rows, values, covariates = (
            check_enough(rows.at(usable)),
            values[usable],
            covariates and covariates.at(usable),
        )
    varying = varying_columns(values)
    columns = modelled_columns(values, np.flatnonzero(varying), rows.names)
    if checks:
        review_remedied(rows, values, remedies)
    data = model_input(values[:, columns], covariates and covariates.at(slice(None), columns), marginals, rng)
    return Prepared(data, columns, varying, rows, values, covariates)


def model_input(
    values: Floats, covariates: Covariates | None, marginals: str, rng: np.random.Generator | None
) -> Tensor:
    """Ties are spread at random with `rng`, and share their middle rank without."""
    table = values if marginals == "raw" else normal_scores(values, rng)
    if covariates is not None:
        table = covariates.column_residuals(table)
        table = table if marginals == "raw" else normal_scores(table)
    gaps = np.isnan(table)
    if not gaps.any():
        return as_rows("X", table)
    return as_rows("X", np.where(gaps, 0, table)).masked_fill_(torch.from_numpy(gaps), torch.nan)


def sample(model: ScoreModel, anchors: Tensor, tests: bool, options: Options) -> Stats:
    dim, saved, levels = model.dim, saved_job(options.checkpoint), pilot_levels(model.schedule)
    wide = dim > DENSE_COLUMNS
    # The paper's rules compare all pairs. A run that was begun on all pairs goes on with them.
    listed = (
        wide or (tests and dim > _ALL_PAIRS_COLUMNS)
        if saved is None
        else saved.identity.get("pairs") is not None
    )
    if not (listed and isinstance(model, CompactScore) and model.pairwise is not None):
        return whole_statistics(Job.of(model, anchors, replace(options, usual_levels=levels)))
    links, own = model.coupled_pairs(), torch.arange(dim, device=anchors.device)[:, None].expand(-1, 2)
    options = replace(options, usual_levels=levels[:_WIDE_LEVELS] if wide else levels, links=links)
    return listed_statistics(Job.of(model, anchors, options), torch.cat([own, links]))


def confirmation(
    prepared: Prepared, sample: Sample, stats: Stats, model: ScoreModel, progress: bool | None
) -> Confirmation:
    interactions = model.interactions if isinstance(model, CompactScore) else ()
    learnt, own = bool(interactions) and model.mlp is not None, sample.at(slice(None), prepared.columns)
    return confirm(own.table(), own.covariates, stats, interactions, learnt, progress).renumbered(
        prepared.columns
    )


def whole_model(model: ScoreModel, prepared: Prepared) -> ScoreModel:
    return ColumnSubset(prepared.varying.shape, model.schedule, model, prepared.columns.tolist()).eval()


def kept_sample(prepared: Prepared, drawn: Tensor, rng: np.random.Generator) -> Sample:
    """The rows for the tests and the answers. `drawn` is what the model was trained on."""
    rows = rows_to_test(len(drawn), len(prepared.columns), prepared.covariates, rng)
    values, filled = prepared.values[rows].astype(float, copy=False), None
    values[:, ~prepared.varying] = 0
    if np.isnan(values).any():
        filled = np.zeros(values.shape)
        filled[:, prepared.columns] = drawn.cpu().numpy()[rows]
    return Sample.of(values, filled, prepared.covariates and prepared.covariates.at(rows), drawn.ndim == 2)


def untested_pairs(prepared: Prepared, confirmation: Confirmation | None) -> NDArray[np.int64]:
    """(P, 2), with a notice if there are any."""
    pairs = never_together(prepared.values)
    if confirmation is not None and len(confirmation.untested):
        pairs = np.unique(np.concatenate([pairs, confirmation.untested]), axis=0)
    if len(pairs):
        names = prepared.rows.names
        shown = ", ".join(f"{names[i]!r} with {names[j]!r}" for i, j in pairs[:5].tolist()) + ", ..." * (
            len(pairs) > 5
        )
        notice(
            f"{counted(len(pairs), 'pair')} untested, so not known to be absent: too few rows have both "
            f"columns and their common neighbours ({shown})"
        )
    return pairs
