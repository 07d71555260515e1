"""Fits the sparse pairwise energy, by a group lasso at each of a few noise levels."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..helpers.progress import progress_bar
from ..models.pairwise import FITTED_LEVELS, PairwiseEnergy
from ..numerics.widths import NARROW
from .active_set import ActiveSet
from .interactions import interactions
from .loop import Run
from .score_matching import ScoreMatching
from .seeding import generator_for

# A small table is noised several times over. From a large one, each level takes its own sample of rows.
_MIN_ROWS, _MAX_ROWS = 768, 8192
# A wide table's sample shrinks to the first number of cells, but not under the second number of rows, unless
# it would then exceed the last number of cells.
_AMPLE_CELLS, _WANTED_ROWS, _MAX_CELLS = 2**19, 2048, 2**25
_FIRST_LEVEL = 1


def rows_per_level(count: int, dim: int) -> tuple[int, int]:
    """The distinct rows of a table that a level uses, and how many times it noises each."""
    distinct = min(
        count, _MAX_ROWS, max(_AMPLE_CELLS // dim, _WANTED_ROWS), max(_MAX_CELLS // dim, _MIN_ROWS)
    )
    return distinct, math.ceil(_MIN_ROWS / distinct)


def fit_pairwise(
    rows: Tensor, noise_range: tuple[float, ...], run: Run, look_further: bool
) -> tuple[PairwiseEnergy, list[tuple[int, ...]]]:
    """The energy of `rows`, (n, D), and with `look_further` the higher-order interactions that it misses.

    The levels are evenly spaced in sigma / mu over `noise_range`.
    """
    count, dim = rows.shape
    centred = rows - rows.mean(dim=0)
    variance = centred.square().mean(dim=0)
    distinct, repeats = rows_per_level(count, dim)
    noises = np.linspace(noise_range[0], noise_range[1], FITTED_LEVELS).tolist()
    loss = ScoreMatching(dim, distinct * repeats, rows)

    def start(number: int) -> Tensor:
        # Every level gets the same noise, so that a false pair has one chance to enter and not several.
        # The stream's label is part of what a checkpoint's model was fitted with, so it must not change.
        generator = generator_for(rows.device, run.seed, "knot", number if distinct < count else None)
        chosen = torch.randperm(count, generator=generator, device=rows.device)[:distinct]
        noisy = centred[chosen.repeat(repeats)]
        noise = torch.randn(noisy.shape, generator=generator, device=rows.device, dtype=rows.dtype)
        noisy.add_(noise, alpha=noises[number]).div_((variance + noises[number] ** 2).sqrt())
        loss.start(noisy.T.contiguous())
        return chosen

    # The number of screens is not known, so the bar counts them.
    with progress_bar(run.progress, None, "Fitting pairs", " passes") as bar:
        chosen = start(_FIRST_LEVEL)
        active = ActiveSet(loss, distinct)
        active.grow(bar.update)
        seen = None if run.seen is None else run.seen[chosen].T
        sets = interactions(loss, distinct, active.pairs, seen) if look_further else []
        fitted = {_FIRST_LEVEL: loss.coefficients(active.pairs, active.blocks())}
        first = active.theta.clone()
        for number in sorted(set(range(FITTED_LEVELS)) - {_FIRST_LEVEL}):
            start(number)
            active.refit(first)
            # More noise links the neighbours of neighbours faintly. A wide table does without that.
            if dim <= NARROW:
                active.grow(bar.update, rounds=1, first=False)
            fitted[number] = loss.coefficients(active.pairs, active.blocks())
            bar.update()
    return _as_energy(active.pairs, [fitted[number] for number in range(FITTED_LEVELS)]), sets


def _as_energy(pairs: Tensor, fitted: list[tuple[Tensor, Tensor]]) -> PairwiseEnergy:
    couplings = torch.stack([pad(part, (0, 0, 0, 0, 0, len(pairs) - len(part))) for part, _ in fitted], dim=1)
    unary = torch.stack([part for _, part in fitted], dim=1)
    linked = couplings.flatten(1).any(dim=1)
    pairs, couplings = pairs[linked], couplings[linked]
    with unary.device:
        energy = PairwiseEnergy(len(unary), 2 * len(pairs))
    energy.pairs.copy_(torch.cat([pairs, pairs.flip(1)]))
    energy.couplings.data, energy.unary.data = torch.cat([couplings, couplings.mT]), unary
    return energy
