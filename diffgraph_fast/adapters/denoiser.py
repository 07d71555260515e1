"""Denoisers in the style of EDM and k-diffusion."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..schedule import Schedule
from .continuous import Continuous, noise_levels


def from_denoiser(denoiser: Callable[..., Tensor], *, noise: ArrayLike | None = None) -> nn.Module:
    """Adapt an EDM or k-diffusion denoiser, which estimates x0 from ``x = x0 + sigma z``.

    Parameters
    ----------
    denoiser : callable
        ``denoiser(x, sigma)``, with `sigma` of shape (B,).
    noise : array-like, optional
        The rising values of sigma that become levels 0, 1, ... By default ``sigma / mu`` of
        `Schedule.linear`, up to 80. For a denoiser that has one noise level, pass that one: it is level 0.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    sigma = noise_levels(noise, 0.0, math.inf)
    return Continuous(denoiser, Schedule(np.ones_like(sigma), sigma), "x0", sigma)
