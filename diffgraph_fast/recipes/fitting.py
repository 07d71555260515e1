"""The stages of a fit: prepare the rows, train a score model, sample its Hessian, and test the pairs."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..answers.influence import notice_influence
from ..engine.blocks import by_block
from ..engine.checkpoint import saved_job
from ..engine.job import Job
from ..engine.pilots import listed_statistics, whole_statistics
from ..engine.settings import Options, pilot_levels
from ..engine.stats import Stats, widened
from ..engine.views import PairView
from ..helpers.progress import stage
from ..helpers.trouble import InputError, notice
from ..independence.all_rows import AllRows
from ..independence.known import Known
from ..independence.verdicts import Verdicts, verdicts_on
from ..models.base import ScoreModel
from ..models.compact import CompactScore
from ..models.pairwise import has_energy
from ..numerics.widths import DENSE, NARROW
from ..prepare.columns import listed_pairs
from ..prepare.prepared import Prepared, prepare
from ..prepare.rows import Adjustments, Rows
from ..selection.rules import pair_scores
from ..tables.messages import counted
from ..training.fit import trained
from .result import Result, interactions_of

# The model's own pairs stand far above the Monte Carlo error, so the widest tables use only this many levels.
_WIDE_LEVELS = 4
_SHOWN_PAIRS = 5


class Recipe(NamedTuple):
    """The estimator's parameters. `sampling` also holds the seed, the checkpoint and the progress setting."""

    adjustments: Adjustments
    marginals: str
    checks: bool
    model: str
    steps: int | None
    device: torch.device
    n_anchors: int
    sampling: Options
    runs_tests: bool
    fdr: float
    known: Known  # by node
    rng: np.random.Generator


def fit_graph(rows: Rows, recipe: Recipe) -> Result:
    seed, checkpoint, progress = recipe.sampling.seed, recipe.sampling.checkpoint, recipe.sampling.progress
    with stage(progress, "Ranking and checking the rows"):
        prepared = prepare(rows, recipe.adjustments, recipe.marginals, recipe.checks, recipe.rng)
    known = _by_coordinate(recipe.known, prepared)
    with stage(progress, "Training the score model"):
        model, imputed = trained(
            prepared.data.to(recipe.device), recipe.model, recipe.steps, seed, checkpoint, progress
        )
    anchors, verdicts = imputed[prepared.order[: recipe.n_anchors]], None
    with stage(progress, "Computing the Hessians"):
        if prepared.is_images:
            stats: Stats = whole_statistics(
                Job.of(model, anchors, replace(recipe.sampling, usual_levels="auto"))
            )
        else:
            stats = _table_statistics(model, anchors, recipe)
            if len(prepared.owners) > len(prepared.node_of):
                stats = by_block(stats, prepared.owners)
    # The tests assume columns with a density and few neighbours, and pixels have neither.
    if recipe.runs_tests and not prepared.is_images:
        interactions = interactions_of(model, prepared)
        all_rows = prepared.all_scores and AllRows(prepared.all_scores, prepared.batches)
        verdicts = verdicts_on(
            prepared.scores, stats, interactions, model.fits_interactions, known, progress, all_rows
        )
        if recipe.checks:
            notice_influence(prepared, verdicts, recipe.fdr)
    return replace(result_of(prepared, imputed, model, stats, verdicts), known=recipe.known)


def _by_coordinate(known: Known, prepared: Prepared) -> Known:
    for node in known.required[~prepared.varies[known.required]][:1]:
        raise InputError(
            f"required: column {prepared.rows.names[node]!r} is constant, so it can have no edge"
        )
    return Known(*map(prepared.coordinate_pairs, known))


def result_of(
    prepared: Prepared, imputed: Tensor, model: Any, stats: Stats, verdicts: Verdicts | None
) -> Result:
    """`stats` and `verdicts` are by coordinate."""
    by_node = PairView(widened(stats, prepared.node_of, prepared.varies))
    return Result(
        prepared=prepared.reduced(imputed),
        n_rows=len(imputed),
        model=model,
        stats=by_node.stats,
        pair_scores=by_node.matrix(pair_scores(by_node, sharp=has_energy(model))),
        verdicts=verdicts,
        untested=_untested_pairs(prepared, verdicts),
        tests_shapes=not prepared.is_images,
    )


def _table_statistics(model: ScoreModel, anchors: Tensor, recipe: Recipe) -> Stats:
    """Of all pairs or, in a wide table, of those that the model links."""
    dim, options, levels = model.dim, recipe.sampling, pilot_levels(model.schedule)
    # The paper's rules compare all pairs. A run that was begun on all pairs goes on with them.
    listed = dim > (NARROW if recipe.runs_tests else DENSE)
    if (saved := saved_job(options.checkpoint)) is not None:
        listed = saved.identity.get("pairs") is not None
    if not (listed and isinstance(model, CompactScore) and model.pairwise is not None):
        return whole_statistics(Job.of(model, anchors, replace(options, usual_levels=levels)))
    links, own = model.coupled_pairs(), torch.arange(dim, device=anchors.device)[:, None].expand(-1, 2)
    options = replace(options, usual_levels=levels[:_WIDE_LEVELS] if dim > DENSE else levels, links=links)
    return listed_statistics(Job.of(model, anchors, options), torch.cat([own, links]))


def _untested_pairs(prepared: Prepared, verdicts: Verdicts | None) -> NDArray[np.int64]:
    """(P, 2), with a note if there are any."""
    pairs, names = prepared.unobserved_pairs, prepared.rows.names
    if verdicts is not None and len(verdicts.untested):
        pairs = np.unique(np.concatenate([pairs, prepared.node_pairs(verdicts.untested)]), axis=0)
    if len(pairs):
        shown = listed_pairs([(names[i], names[j]) for i, j in pairs[:_SHOWN_PAIRS].tolist()])
        notice(
            f"{counted(len(pairs), 'pair')} untested, so not known to be absent: too few rows have both "
            f"columns and their common neighbours ({shown}{', ...' * (len(pairs) > _SHOWN_PAIRS)})"
        )
    return pairs
