"""How well a model denoises its anchors, under one reading of its output.

The true noise predictor leaves an error that no function of the noisy row can predict. So rescaling its
output, or mixing in the row or the anchors' mean, cannot lower its loss. What that would gain is the misfit.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...schedule import Schedule
from ..caller import Caller
from ..memory import Tile, shrinking
from ..plan import score_coefficients

# A trained model's own imperfection, and what a chi-square of three degrees of freedom seldom passes.
_IMPERFECTION, _CHANCE = 0.04, 22.0
# At their own level, noisy anchors get this share of its noise, so that the rows differ and are not zero.
_JITTER = 0.3
# No ordinary seed, or anchors that a user drew with it would be the trial's own noise.
_SEED = 0x9E3779B9
# Readings that `hessian_stats` lacks, by the sign of the noise in them.
VELOCITIES = {"velocity from the data": 1, "velocity to the data": -1}


class Fit(NamedTuple):
    level: int
    loss: float  # the mean squared error of the predicted noise
    baseline: float  # the same if the columns were independent Gaussians
    misfit: float  # in units of what a sound model may have

    @property
    def is_sound(self) -> bool:
        return self.misfit <= 1


def level_at(schedule: Schedule, noise: float) -> int:
    """The level whose ``sigma / mu`` is nearest to `noise`."""
    return int(np.abs(np.log(schedule.variance / noise**2)).argmin())


class Trial:
    """Noised anchors, in pairs with opposite noise, which cancels most of the loss's sampling error.

    If the anchors are already noisy, at `own_level`, they get only the further noise that takes them to a
    level. The score there predicts that noise just as it does the whole.
    """

    def __init__(self, caller: Caller, anchors: Tensor, rows: int, batch: int, own_level: int | None) -> None:
        self.caller, self.tile, self.own_level = caller, Tile(1, batch), own_level
        pairs = max(rows // 2, 1)
        self.count = min(len(anchors), pairs)
        self.which = (
            (torch.arange(pairs, device="cpu") % self.count * len(anchors) // self.count)
            .repeat(2)
            .to(anchors.device)
        )
        self.clean = anchors[self.which]
        noise = torch.randn(
            pairs, anchors.shape[1], generator=torch.Generator().manual_seed(_SEED), device="cpu"
        ).to(anchors)
        self.noise = torch.cat([noise, -noise])
        self._others = (anchors.sum(dim=0) - self.clean) / max(len(anchors) - 1, 1)
        self._variances = anchors.var(dim=0, correction=min(len(anchors) - 1, 1)).double()

    def outputs(self, x: Tensor, level: int) -> Tensor:
        """At rows that stand for the first of the noised anchors."""

        def in_batches() -> Tensor:
            batches = zip(
                *(part.split(self.tile.trajectories) for part in (x, self.which[: len(x)])), strict=True
            )
            return torch.cat([self.caller(rows, level, which).double() for rows, which in batches])

        return shrinking(self, in_batches)

    def _added(self, schedule: Schedule, level: int) -> tuple[float, float]:
        """The factors of an anchor and of its noise."""
        mu, own = float(schedule.mu[level]), self.own_level
        if own is None:
            return mu, float(schedule.sigma[level])
        if level == own:
            return 1.0, _JITTER * float(schedule.sigma[level])
        return mu / float(schedule.mu[own]), mu * math.sqrt(schedule.variance[level] - schedule.variance[own])

    def noised(self, schedule: Schedule, level: int, scale: float = 1.0, shift: float = 0.0) -> Tensor:
        kept, added = self._added(schedule, level)
        return kept * (scale * self.clean + shift) + added * self.noise

    def losses(self, schedule: Schedule, noise: float) -> Tensor:
        """Each pair's loss at ``sigma / mu = noise``. Every schedule gets the same noisy rows."""
        level, own, given = level_at(schedule, noise), self.own_level, self.caller.schedule
        mu, sigma, clean = float(schedule.mu[level]), float(schedule.sigma[level]), self.clean
        if own is not None:
            noise, clean = math.sqrt(noise**2 - given.variance[own]), clean / float(given.mu[own])
        x = mu * (clean + noise * self.noise)
        p, q = score_coefficients(self.caller.prediction, mu, sigma)
        errors = self.noise + mu * noise * (p * x + q * self.outputs(x, level))
        return errors.square().mean(dim=1).view(2, -1).mean(dim=0)

    def fits(
        self, schedule: Schedule, level: int, readings: list[str], scale: float = 1.0, shift: float = 0.0
    ) -> dict[str, Fit]:
        """For anchors that are scaled and shifted. One call of the model serves all `readings`."""
        mu, sigma = float(schedule.mu[level]), float(schedule.sigma[level])
        x = self.noised(schedule, level, scale, shift)
        output, x = self.outputs(x, level), x.double()
        kept, added = self._added(schedule, level)
        signal = (kept * scale) ** 2 * self._variances
        baseline = float((signal / (signal + added**2)).mean())
        # An anchor's share of the error is at most a quarter of the noise's, and each pair has its own noise.
        allowed = _IMPERFECTION + _CHANCE * (0.25 / self.count + 2 / len(x)) / x.shape[1]
        fits = {}
        for reading in readings:
            if reading in VELOCITIES:
                predicted = (x + VELOCITIES[reading] * mu * output) / (mu + sigma)
            else:
                p, q = score_coefficients(reading, mu, sigma)
                predicted = -sigma * (p * x + q * output)
            error = (self.noise - predicted * (added / sigma)).flatten()
            known = torch.stack([predicted, x, scale * self._others.double() + shift]).flatten(1)
            known = known / (known.norm(dim=1, keepdim=True) + 1e-300)
            gram, along = (known @ known.T).cpu(), (known @ error).cpu()
            gain = (
                along @ torch.linalg.solve(gram + 1e-9 * torch.eye(3, device="cpu"), along)
                if error.isfinite().all()
                else torch.inf
            )
            fits[reading] = Fit(
                level, float(error.square().mean()), baseline, float(gain) / len(error) / allowed
            )
        return fits
