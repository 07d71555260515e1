"""The table of step coefficients that takes a trajectory from one level to the data."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.interface import Step, Tweedie
from ..schedule import Schedule
from .midpoint import choose_steps

PREDICTIONS = ("eps", "x0", "v", "score")


class Route(NamedTuple):
    """A sampler in y = x / mu: noise, then for each level ``y += weight * score`` and noise again."""

    levels: list[int]
    weights: list[float]
    noise_variances: list[float]  # one more than there are levels
    undrawn_variance: float = 0.0


@dataclass(frozen=True)
class Plan:
    level: int
    steps: tuple[Step, ...]  # the first calls no model; after the last, x is on the data's scale
    model_levels: tuple[int, ...]  # for steps[1:]
    weights: tuple[float, ...]  # of the score at each of those levels
    tweedie: Tweedie


def _midpoint(schedule: Schedule, level: int, n_trajectories: int) -> Route:
    variance = schedule.variance[level]
    if level == 0:
        # No level lies below, so the score of level 0 stands in for the midpoint's.
        return Route([0], [variance], [variance / 2, 0.0], variance / 2)
    levels, weights = choose_steps(schedule.variance, level, n_trajectories)
    visited = schedule.variance[levels]
    return Route(levels, weights.tolist(), [*-np.diff(visited, prepend=variance), 0.0], visited[-1])


def _euler(schedule: Schedule, level: int) -> Route:
    widths = np.diff(schedule.variance[: level + 1], prepend=0.0)[::-1].tolist()
    return Route(list(range(level, -1, -1)), widths, [0.0, *widths])


def _ddpm(schedule: Schedule, level: int) -> Route:
    """Ancestral steps of variance beta_k in x, with no noise in the last."""
    if level == 0:
        raise ValueError("the ddpm sampler draws no noise at level 0: use a level from 1 on")
    levels, widths, _, _ = _euler(schedule, level)
    noise = [
        w * (schedule.mu[k] / schedule.mu[k - 1]) ** 2 for k, w in zip(levels[:-1], widths, strict=False)
    ]
    return Route(levels, widths, [0.0, *noise, 0.0])


def score_coefficients(prediction: str, mu: float, sigma: float) -> tuple[float, float]:
    """(p, q) such that the score in x is ``p x + q model(x)``."""
    norm = mu**2 + sigma**2
    return {
        "eps": (0.0, -1 / sigma),
        "x0": (-1 / sigma**2, mu / sigma**2),
        "v": (-1 / norm, -mu / (sigma * norm)),
        "score": (0.0, 1.0),
    }[prediction]


@functools.lru_cache(maxsize=256)
def make_plan(schedule: Schedule, level: int, sampler: str, prediction: str, n_trajectories: int = 1) -> Plan:
    if sampler == "midpoint":
        route = _midpoint(schedule, level, n_trajectories)
    else:
        route = (_euler if sampler == "euler" else _ddpm)(schedule, level)
    scales = [*schedule.mu[route.levels].tolist(), 1.0]
    spreads = [math.sqrt(variance) for variance in route.noise_variances]
    mu, variance = float(schedule.mu[level]), float(schedule.variance[level])
    steps = [Step(scales[0] / mu, 0.0, scales[0] * spreads[0], spreads[0])]
    for s, (visited, weight) in enumerate(zip(route.levels, route.weights, strict=True)):
        here, onward, spread = scales[s], scales[s + 1], spreads[s + 1]
        p, q = score_coefficients(prediction, here, float(schedule.sigma[visited]))
        push = onward * float(weight) * here
        steps.append(Step(onward / here + push * p, push * q, onward * spread, spread))
    # Tweedie: H = (Cov / v^2 - I / v) / mu^2, where Cov includes the undrawn noise.
    scale = 1 / (variance * mu) ** 2
    tweedie = Tweedie(
        scale, scale * float(route.undrawn_variance - variance), float(sum(route.noise_variances))
    )
    return Plan(level, tuple(steps), tuple(route.levels), tuple(route.weights), tweedie)
