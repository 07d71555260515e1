"""Trains the default table model, and lets held-out loss decide whether it needs its MLP."""

import math

import torch
from torch import Tensor

from ..helpers.progress import progress_bar
from ..helpers.trouble import InputError, Terms
from ..models.compact import CompactScore
from ..models.pairwise import KNOTS, PairwiseEnergy
from ..schedule import Schedule
from .loop import Recipe, Run, held_out_losses, hold_out, train
from .objectives import ScoreError
from .pairwise import fit_pairwise
from .seeding import seeded_initialisation

MAX_PAIRWISE_COLUMNS = 2000
_HELD_OUT_SHARE, _MAX_HELD_OUT = 0.2, 2048
_MAX_STEPS, _BATCH = 1200, 128
# The MLP joins the pairwise energy only if it lowers the held-out loss by this many standard errors.
_REQUIRED_GAIN = 3.0


def _assemble(
    rows: Tensor, schedule: Schedule, max_level: int, energy: PairwiseEnergy | None, width: int, seed: int
) -> CompactScore:
    degree = 0 if energy is None else energy.neighbours.shape[1]
    with seeded_initialisation(seed):
        model = CompactScore(tuple(rows.shape[1:]), schedule, max_level, degree, width).to(rows)
    model.pairwise = energy
    model.std, model.mean = torch.std_mean(rows.flatten(1), dim=0, correction=0)
    return model.eval()


def fit_compact(
    rows: Tensor, parts: str, schedule: Schedule, max_level: int, steps: int | None, run: Run
) -> CompactScore:
    """`parts` is "pairwise", "mlp" or "auto": the first, with the second added if that helps."""
    dim = rows[0].numel()
    energy = None
    if parts != "mlp":
        if dim > MAX_PAIRWISE_COLUMNS:
            raise InputError(
                f"the pairwise model takes at most {MAX_PAIRWISE_COLUMNS} columns, not {dim}",
                Terms("use model='mlp'", "use --model mlp, or choose some with --columns"),
            )
        with progress_bar(run.progress, KNOTS, "Fitting pairs", " knots") as bar:
            energy = fit_pairwise(rows.flatten(1), schedule.noise((0, max_level)), run.seed, bar.update)
    plain = _assemble(rows, schedule, max_level, energy, 0, run.seed)
    if parts == "pairwise":
        return plain

    training, held_out = hold_out(rows, _HELD_OUT_SHARE, _MAX_HELD_OUT, run.seed)
    count = len(held_out)
    # Few held-out rows are each noised several times, which steadies their loss.
    repeats = min(_MAX_HELD_OUT // count, 4)
    held_out = torch.cat([held_out] * repeats)

    model = _assemble(rows, schedule, max_level, energy, min(max(64, 2 * dim), 512), run.seed)
    recipe = Recipe(
        steps=steps or _MAX_STEPS,
        batch=_BATCH,
        rate=0.015,
        warm_up=20,
        cosine_decay=True,
        max_gradient_norm=1.0,
        averaging=0.98,
        # Adam's step on a weight that fits only noise is about sqrt(batch / rows) times the rate.
        shrinkage=0.8 * min(math.sqrt(_BATCH / len(rows)), 0.5),
        patience=None if steps else 3,
    )
    objective = ScoreError(schedule, max_level, model.std.view(model.shape))
    plain.requires_grad_(False)
    train(model, objective, training, recipe, run, held_out)
    plain.requires_grad_(True)
    if energy is None:
        return model
    without, with_mlp = (
        held_out_losses(candidate, objective, held_out, run.seed) for candidate in (plain, model)
    )
    gains = (without - with_mlp).view(repeats, count).mean(dim=0)
    return model if count > 1 and gains.mean() * math.sqrt(count) > _REQUIRED_GAIN * gains.std() else plain
