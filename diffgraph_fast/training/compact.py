"""Trains the default table model: a pairwise energy, and an MLP on any columns that need more."""

import dataclasses
import itertools
import math

import torch
from torch import Tensor, nn

from ..models.compact import CompactScore
from ..models.pairwise import PairwiseEnergy
from ..schedule import Schedule
from .limits import check_table_size
from .loop import Recipe, Run, held_out_losses, hold_out, train
from .objectives import ScoreError
from .pairwise import fit_pairwise
from .seeding import generator_for, seeded_initialisation

_HELD_OUT_SHARE, _MAX_HELD_OUT = 0.2, 2048
_MAX_STEPS, _BATCH = 1200, 128
# For three-way interactions the network starts from the right products, so it needs few steps.
_STEPS_FOR_TRIPLES, _RATE_FOR_TRIPLES = 200, 0.003
# Noised rows on which a correction is trained.
_POOL = 2**13
# The MLP joins the pairwise energy only if it lowers the held-out loss by this many standard errors.
_REQUIRED_GAIN = 2.0


def fit_compact(
    rows: Tensor, parts: str, schedule: Schedule, max_level: int, steps: int | None, run: Run
) -> CompactScore:
    """`parts` is "pairwise", "mlp" or "auto": the first, with the second added if that helps."""

    def assembled(
        energy: PairwiseEnergy | None, width: int, columns: list[int] | None = None
    ) -> CompactScore:
        links = None if energy is None else len(energy.pairs)
        with seeded_initialisation(run.seed):
            model = CompactScore(tuple(rows.shape[1:]), schedule, max_level, links, width, columns).to(rows)
        model.pairwise = energy
        model.std, model.mean = torch.std_mean(rows.flatten(1), dim=0, correction=0)
        return model.eval()

    if parts == "mlp":
        model = assembled(None, _width(rows[0].numel()))
        training, held_out, _ = _split(rows, run.seed)
        objective = ScoreError(schedule, max_level, model.std.view(model.shape))
        train(model, objective, training, _recipe(len(rows), steps, _MAX_STEPS), run, held_out)
        return model
    check_table_size(len(rows), rows[0].numel(), rows.device)
    energy, sets = fit_pairwise(rows.flatten(1), schedule.noise((0, max_level)), run, parts == "auto")
    model = assembled(energy, 0)
    if sets:
        columns = sorted(set().union(*sets))
        pairs = list(
            dict.fromkeys(
                pair for members in sets for pair in itertools.combinations(map(columns.index, members), 2)
            )
        )
        corrected = assembled(energy, _width(max(len(columns), min(len(pairs), 2 * len(columns)))), columns)
        assert corrected.mlp is not None
        corrected.mlp.start_from_products(pairs)
        recipe = _recipe(len(rows), steps, _MAX_STEPS)
        if max(map(len, sets)) == 3:
            recipe = dataclasses.replace(
                _recipe(len(rows), steps, _STEPS_FOR_TRIPLES), rate=_RATE_FOR_TRIPLES
            )
        if _trained_correction_helps(corrected, rows.flatten(1), recipe, run):
            model = corrected
    model.interactions = sets
    return model


def _width(columns: int) -> int:
    return min(max(64, 2 * columns), 512)


def _split(rows: Tensor, seed: int) -> tuple[Tensor, Tensor, int]:
    """The training rows, the held-out rows, and how many times those are repeated to steady their loss."""
    training, held_out = hold_out(rows, _HELD_OUT_SHARE, _MAX_HELD_OUT, seed)
    repeats = min(_MAX_HELD_OUT // len(held_out), 4)
    return training, torch.cat([held_out] * repeats), repeats


def _recipe(rows: int, steps: int | None, default_steps: int) -> Recipe:
    return Recipe(
        steps=steps or default_steps,
        batch=_BATCH,
        rate=0.015,
        warm_up=20,
        cosine_decay=True,
        max_gradient_norm=1.0,
        averaging=0.98,
        # Adam's step on a weight that fits only noise is about sqrt(batch / rows) times the rate.
        shrinkage=0.8 * min(math.sqrt(_BATCH / rows), 0.5),
        patience=None if steps else 3,
    )


def _trained_correction_helps(model: CompactScore, rows: Tensor, recipe: Recipe, run: Run) -> bool:
    """Train the MLP on the energy's errors, and say whether it lowers the held-out loss."""
    assert model.pairwise is not None and model.mlp is not None
    energy, read = model.pairwise.around(model.columns)
    own = torch.searchsorted(read, model.columns)
    local = CompactScore((len(read),), model.schedule, model.options["max_level"], None, 0).to(rows)
    local.std, local.mean = model.std[read], model.mean[read]
    generator = generator_for(rows.device, run.seed, "pool")

    def noised(clean: Tensor) -> Tensor:
        """(B, 2, 2 C + 1): the input, the target and the time, with the noise added and taken away."""
        t = torch.randint(
            model.options["max_level"] + 1, (len(clean),), generator=generator, device=rows.device
        )
        noise, frame = torch.randn(clean.shape, generator=generator, device=rows.device), local.frame(t)
        sides = []
        for z in (noise, -noise):
            x = (local.mu[t, None] * clean + frame.sigma * z - frame.centre) / frame.spread
            target = x - energy(x, frame.time) - z * frame.spread / frame.sigma
            sides.append(torch.cat([x[:, own], target[:, own], frame.time[:, None]], dim=1))
        return torch.stack(sides, dim=1)

    clean, held_out, repeats = _split(rows[:, read], run.seed)
    drawn = clean[torch.arange(_POOL, device=rows.device) % len(clean)]
    pool, held_out = (torch.cat([noised(block) for block in part.split(1024)]) for part in (drawn, held_out))
    run = dataclasses.replace(run, checkpoint=run.checkpoint and run.checkpoint.with_stem("correction"))
    train(model.mlp, _loss_change, pool, recipe, run, held_out, known_by=rows)
    gains = -held_out_losses(model.mlp, _loss_change, held_out, run.seed).view(repeats, -1).mean(dim=0)
    return len(gains) > 1 and bool(gains.mean() * math.sqrt(len(gains)) > _REQUIRED_GAIN * gains.std())


def _loss_change(mlp: nn.Module, pool: Tensor, _: torch.Generator) -> Tensor:
    """The squared error of the score with the correction, less that without it."""
    flat = pool.flatten(0, 1)
    inputs, targets = flat[:, :-1].chunk(2, dim=1)
    correction: Tensor = mlp(inputs, flat[:, -1])
    return (correction * (correction - 2 * targets)).view(len(pool), -1).mean(dim=1)
