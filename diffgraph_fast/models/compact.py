"""The default model for tables: independent Gaussians, corrected by a pairwise energy, an MLP or both."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..schedule import Schedule
from .base import ScoreModel
from .mlp import GatedMlp
from .pairwise import PairwiseEnergy


class Frame(NamedTuple):
    """What depends on the level, for a batch of B levels."""

    centre: Tensor  # (B, D): the mean of the noisy data
    spread: Tensor  # (B, D): their standard deviation
    sigma: Tensor  # (B, 1)
    time: Tensor  # (B,): sigma / mu, mapped from the trained range to [0, 1]
    fade: Tensor  # (B, 1): 1 in the trained range, and falling like the signal's share beyond it


class CompactScore(ScoreModel):
    """The score of standardised noisy rows u is ``-u + pairwise(u, t) + mlp(u, t)``.

    It is trained on levels up to `max_level`. Above that the corrections fade, as dependence does.
    The energy has `links` ordered pairs, or is left out if that is None. The MLP is left out if its `width`
    is 0. It reads and corrects the listed `columns`, or else all of them.
    """

    architecture = "compact"
    mean: Tensor
    std: Tensor
    mu: Tensor
    sigma: Tensor
    columns: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        schedule: Schedule,
        max_level: int,
        links: int | None,
        width: int,
        columns: list[int] | None = None,
    ) -> None:
        super().__init__(shape, schedule, max_level=max_level, links=links, width=width, columns=columns)
        self.noise_range = schedule.noise((0, max_level))
        self.pairwise = None if links is None else PairwiseEnergy(self.dim, links)
        self.mlp = GatedMlp(len(columns or range(self.dim)), width) if width else None
        self.register_buffer("columns", torch.tensor(columns or range(self.dim)), persistent=False)
        self.register_buffer("mean", torch.zeros(self.dim))
        self.register_buffer("std", torch.ones(self.dim))
        self.register_buffer("mu", torch.tensor(schedule.mu).float(), persistent=False)
        self.register_buffer("sigma", torch.tensor(schedule.sigma).float(), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.options.pop("degree", None) is not None:  # pickled by version 0.1.0
            self.options.update(
                links=None if self.pairwise is None else len(self.pairwise.pairs), columns=None
            )
            self.register_buffer("columns", torch.arange(self.dim, device=self.mean.device), persistent=False)

    @property
    def highest_trained_level(self) -> int:
        return int(self.options["max_level"])

    def coupled_pairs(self) -> Tensor:
        """(P, 2): the distinct pairs i < j that the model links directly."""
        parts = [
            self.columns.new_zeros(0, 2) if self.pairwise is None else self.pairwise.pairs.sort(dim=1).values
        ]
        if self.mlp is not None:
            parts.append(torch.combinations(self.columns))
        return torch.cat(parts).unique(dim=0)

    def energy_hessians(self, x: Tensor, level: int, links: Tensor) -> Tensor:
        """(B, L): the energy's part of H at `x`, for these of its ordered pairs."""
        assert self.pairwise is not None
        frame, ends = self.frame(links.new_full((1,), level)), self.pairwise.pairs[links].T
        spreads = frame.spread[0, ends, None]
        standard = (x.flatten(1).T[ends] - frame.centre[0, ends, None]) / spreads
        return (self.pairwise.cross_terms(standard, frame.time, links) * frame.fade / spreads.prod(dim=0)).T

    def correction_alone(self) -> "CompactScore":
        """A model of the MLP's columns, whose H is the MLP's part of this one's off the diagonal."""
        part = CompactScore((len(self.columns),), self.schedule, self.options["max_level"], None, 0).to(
            self.mean
        )
        part.mlp, part.mean, part.std = self.mlp, self.mean[self.columns], self.std[self.columns]
        return part.eval()

    def frame(self, t: Tensor) -> Frame:
        mu, sigma = self.mu[t, None], self.sigma[t, None]
        lowest, highest = self.noise_range
        noise, signal = sigma / mu, self.std.square().mean()
        time = ((noise[:, 0] - lowest) / (highest - lowest)).clamp(0, 1)
        fade = ((signal + highest**2) / (signal + noise**2)).clamp(max=1)
        return Frame(mu * self.mean, torch.hypot(mu * self.std, sigma), sigma, time, fade)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        self.check_input(x)
        frame = self.frame(t)
        standard = (x.flatten(1) - frame.centre) / frame.spread
        slope = standard
        if self.pairwise is not None:
            slope = slope - frame.fade * self.pairwise(standard, frame.time)
        if self.mlp is not None:
            correction = frame.fade * self.mlp(standard[:, self.columns], frame.time)
            slope = slope.index_copy(1, self.columns, slope[:, self.columns] - correction.to(slope))
        return (slope * (frame.sigma / frame.spread)).view(x.shape)
