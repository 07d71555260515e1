"""Imputation by stochastic EM, for values that are missing at random: fit a model, and draw from it."""

import dataclasses

import torch
from torch import Tensor

from ..models.base import ScoreModel
from ..numerics.widths import UNSCREENED
from ..schedule import Schedule
from .compact import fit_compact
from .loop import Run
from .seeding import generator_for

# Each round multiplies the error by about the share of a pair's rows that is incomplete.
_ROUNDS, _NEGLIGIBLE_SHARE = 2, 0.02
# Annealed Langevin dynamics: many long steps at a high noise level, and then a few at each lower one.
_LEVELS = (*[30] * 12, *[19] * 4, *[12] * 3, *[6] * 3)
_STEP = 0.6
_BLOCK_CELLS = 2**18


def imputed(rows: Tensor, schedule: Schedule, run: Run) -> Tensor:
    """`rows`, (n, D), with each NaN drawn given the rest of its row."""
    gaps, generator = rows.isnan(), generator_for(rows.device, run.seed, "gaps")
    ordered, counts = rows.sort(dim=0).values, (~gaps).sum(dim=0)
    ranks = torch.rand(rows.shape, generator=generator, device=rows.device).mul_(counts).long()
    filled = torch.where(gaps, ordered.gather(0, ranks.minimum(counts - 1)), rows)
    bounds = ordered[0], ordered.gather(0, counts[None] - 1)[0]
    few = rows.shape[1] > UNSCREENED or float(gaps.float().mean(dim=0).max()) < _NEGLIGIBLE_SHARE
    for _ in range(1 if few else _ROUNDS):
        quiet = dataclasses.replace(run, checkpoint=None, seen=None)
        model = fit_compact(filled, "pairwise", schedule, max(_LEVELS), None, quiet)
        for block in gaps.any(dim=1).nonzero()[:, 0].split(max(_BLOCK_CELLS // rows.shape[1], 1)):
            filled[block] = _drawn(model, filled[block], gaps[block], bounds, generator)
    return filled


def _drawn(
    model: ScoreModel, rows: Tensor, gaps: Tensor, bounds: tuple[Tensor, Tensor], generator: torch.Generator
) -> Tensor:
    for level in _LEVELS:
        mu, sigma = float(model.schedule.mu[level]), float(model.schedule.sigma[level])
        noise = model(mu * rows, torch.full((len(rows),), level, device=rows.device))
        kick = torch.randn(rows.shape, generator=generator, device=rows.device)
        moved = rows + (sigma / mu) * ((2 * _STEP) ** 0.5 * kick - _STEP * noise)
        rows = torch.where(gaps, moved.clamp(*bounds), rows)
    return rows
