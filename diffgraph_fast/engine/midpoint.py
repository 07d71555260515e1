"""Where the midpoint sampler calls the model, and how much weight each call gets.

In y = x / mu, with noise variance v, a trajectory adds noise down to a level, moves by a weight times the
score there, and repeats. The noise that is left below the last level is never drawn.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

Floats = NDArray[np.float64]

# Steps are even in log(v + _KNEE): even in v at low noise, and geometric once noise swamps the data.
_KNEE = 0.1
# The step for this many trajectories. Bias goes as its square and sampling error as 1 / sqrt(N2), so it
# shrinks as the fourth root of N2, within bounds.
_STEP, _STEP_TRAJECTORIES, _TRAJECTORY_RANGE = 0.22, 448, (256, 65_536)
# Variances of the Gaussians on which the weights are fitted, for data with a spread near 1.
_SPECTRUM = np.geomspace(0.02, 200.0, 25)
_PULL_TO_WIDTHS = 0.05


def gaussian_hessian(spectrum: Floats, variance: float, visited: Floats, weights: Floats) -> Floats:
    """What the sampler converges to on N(0, s), for each s in `spectrum`; the truth is -1 / (s + v)."""
    spread = np.zeros_like(spectrum)
    for noise, here, weight in zip(-np.diff(visited, prepend=variance), visited, weights, strict=True):
        spread = (spread + noise) * (1 - weight / (spectrum + here)) ** 2
    return (spread + visited[-1] - variance) / variance**2


def gaussian_bias(spread: float, variance: float, visited: Floats, weights: Sequence[float]) -> float:
    """The sampler's relative error along a direction in which the data have the variance `spread`."""
    capped = min(spread, _SPECTRUM[-1])
    return abs(
        gaussian_hessian(np.array([capped]), variance, visited, np.array(weights))[0] * (capped + variance)
        + 1
    )


def choose_steps(variances: Floats, level: int, n_trajectories: int) -> tuple[list[int], Floats]:
    """Falling levels below `level`, which is at least 1, and their weights."""
    variance = float(variances[level])
    span = math.log1p(variance / _KNEE)
    # Beyond v = 1 or so the data matter less and less, so the count grows slowly.
    step = _STEP * (_STEP_TRAJECTORIES / np.clip(n_trajectories, *_TRAJECTORY_RANGE)) ** 0.25
    count = math.ceil(min(span, 2 * math.sqrt(span)) / step)
    count = max(count, 2 if variance > 0.004 else 1)
    edges = _KNEE * np.expm1(np.linspace(span, 0, count + 1))
    centres = (edges[:-1] + edges[1:]) / 2
    nearest = np.abs(variances[:level] - centres[:, None]).argmin(axis=1)
    levels = sorted(set(nearest.tolist()), reverse=True)
    visited = variances[levels]
    widths = -np.diff([variance, *(visited[:-1] + visited[1:]) / 2, 0.0])

    def weights_for(log_factors: Floats) -> Floats:
        # H is right to first order exactly when sum 2 w (v - v_s) = v^2.
        weights = widths * np.exp(log_factors)
        return weights * variance**2 / (2 * weights @ (variance - visited))

    def misfit(log_factors: Floats) -> Floats:
        estimate = gaussian_hessian(_SPECTRUM, variance, visited, weights_for(log_factors))
        return np.concatenate([estimate * (_SPECTRUM + variance) + 1, _PULL_TO_WIDTHS * log_factors])

    return levels, weights_for(least_squares(misfit, np.zeros(len(levels)), method="lm").x)
