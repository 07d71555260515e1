"""Score functions in continuous time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from ..helpers.checks import check_choice
from ..schedule import Schedule
from .continuous import Continuous, noise_levels

Floats = NDArray[np.float64]

_DEFAULT_BOUNDS = {"ou": (2.0, 2.0), "vp": (0.1, 20.0), "subvp": (0.1, 20.0), "ve": (0.01, 50.0)}


def _mu_and_sigma(process: str, low: float, high: float, times: Floats) -> tuple[Floats, Floats]:
    if process == "ve":
        return np.ones_like(times), low * (high / low) ** times
    # The integral of beta is -log(mu^2).
    integral = np.minimum(low * times + (high - low) * times**2 / 2, 700)
    lost = -np.expm1(-integral)
    return np.exp(-integral / 2), lost if process == "subvp" else np.sqrt(lost)


def _times_at(process: str, low: float, high: float, ratio: Floats) -> Floats:
    if process == "ve":
        return np.log(ratio / low) / math.log(high / low)
    integral = 2 * np.arcsinh(ratio / 2) if process == "subvp" else np.log1p(ratio**2)
    return 2 * integral / (low + np.sqrt(low**2 + 2 * (high - low) * integral))


class Score(Continuous):
    def __init__(self, inner: Callable[..., Tensor], process: str, schedule: Schedule, times: Floats) -> None:
        super().__init__(inner, schedule, "score", times)
        self.process = process

    def other_schedules(self) -> dict[str, Schedule]:
        """What the first levels would mean, if the score had been trained on each of the other processes."""
        times = self._times.cpu().numpy()
        times = times[times <= 1]
        if not len(times) or times[0] <= 0:
            return {}
        others = (name for name in _DEFAULT_BOUNDS if name != self.process)
        return {name: Schedule(*_mu_and_sigma(name, *_DEFAULT_BOUNDS[name], times)) for name in others}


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
    process : {"ou", "vp", "subvp", "ve"}
        ``"ou"`` is ``dx = -x dt + sqrt(2) dW``, so that ``mu = exp(-time)``. The others are those of Song
        et al. (2021), on times from 0 to 1: ``"vp"`` and ``"subvp"`` have a linear beta, and ``"ve"`` a
        geometric sigma. The check of a model warns if another process denoises better.
    bounds : pair of float, optional
        beta at times 0 and 1, by default (0.1, 20); or for ``"ve"`` sigma, by default (0.01, 50).
    noise : array-like, optional
        The rising values of ``sigma / mu`` that become levels 0, 1, ... By default those of
        `Schedule.linear`, up to 80, that the process reaches.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    check_choice("process", process, _DEFAULT_BOUNDS)
    if process == "ou" and bounds is not None:
        raise ValueError("the 'ou' process has no bounds: they belong to 'vp', 'subvp' and 've'")
    limits = np.asarray(_DEFAULT_BOUNDS[process] if bounds is None else bounds, dtype=np.float64)
    if limits.shape != (2,) or not 0 < limits[0] <= limits[1] < math.inf:
        raise ValueError(f"bounds must be two positive numbers, the lower first, not {bounds!r}")
    low, high = limits.tolist()
    ends = np.divide(*_mu_and_sigma(process, low, high, np.array([0.0, 1.0]))[::-1])
    ratio = noise_levels(noise, ends[0], math.inf if process == "ou" else ends[1])
    times = _times_at(process, low, high, ratio)
    # Checkpoints know a schedule by its bits, so these two keep the formulas of version 0.2.0.
    mu = np.ones_like(ratio) if process == "ve" else 1 / np.hypot(1, ratio)
    if process == "subvp":
        mu = _mu_and_sigma(process, low, high, times)[0]
    return Score(score, process, Schedule(mu, mu * ratio), times)
