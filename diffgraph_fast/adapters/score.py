"""Score functions in continuous time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..helpers.checks import check_choice
from ..schedule import Schedule
from .continuous import Continuous, noise_levels

_DEFAULT_BOUNDS = {"ou": None, "vp": (0.1, 20.0), "ve": (0.01, 50.0)}


def from_score(
    score: Callable[..., Tensor],
    process: str = "ou",
    *,
    bounds: tuple[float, float] | None = None,
    noise: ArrayLike | None = None,
) -> nn.Module:
    """Adapt a score function in continuous time.

    Parameters
    ----------
    score : callable
        ``score(x, time)``, the gradient of the log density, with `time` of shape (B,).
    process : {"ou", "vp", "ve"}
        ``"ou"`` is ``dx = -x dt + sqrt(2) dW``, so that ``mu = exp(-time)``. The others are those of Song
        et al. (2021), on times from 0 to 1: ``"vp"`` has a linear beta, and ``"ve"`` a geometric sigma.
    bounds : pair of float, optional
        beta at times 0 and 1 for ``"vp"``, by default (0.1, 20); sigma for ``"ve"``, by default (0.01, 50).
    noise : array-like, optional
        The rising values of ``sigma / mu`` that become levels 0, 1, ... By default those of
        `Schedule.linear`, up to 80, that the process reaches.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    check_choice("process", process, _DEFAULT_BOUNDS)
    if process == "ou":
        if bounds is not None:
            raise ValueError("the 'ou' process has no bounds: they belong to 'vp' and 've'")
        ratio = noise_levels(noise, 0.0, math.inf)
        times = np.log1p(ratio**2) / 2
    else:
        limits = np.asarray(_DEFAULT_BOUNDS[process] if bounds is None else bounds, dtype=np.float64)
        if limits.shape != (2,) or not 0 < limits[0] <= limits[1] < math.inf:
            raise ValueError(f"bounds must be two positive numbers, the lower first, not {bounds!r}")
        low, high = limits
        if process == "ve":
            ratio = noise_levels(noise, low, high)
            times = np.log(ratio / low) / math.log(high / low)
            return Continuous(score, Schedule(np.ones_like(ratio), ratio), "score", times)
        # The integral of beta, low t + (high - low) t^2 / 2, is -log(mu^2).
        ratio = noise_levels(noise, 0.0, math.sqrt(math.expm1(min((low + high) / 2, 700))))
        integral = np.log1p(ratio**2)
        times = 2 * integral / (low + np.sqrt(low**2 + 2 * (high - low) * integral))
    mu = 1 / np.hypot(1, ratio)
    return Continuous(score, Schedule(mu, mu * ratio), "score", times)
