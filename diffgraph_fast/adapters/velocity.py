"""Flow matching and rectified flow."""

import math
from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..helpers.checks import check_integer
from ..schedule import Schedule
from .continuous import Continuous, noise_levels


class Velocity(Continuous):
    """With s the share of noise, x = (1 - s) x0 + s z. So dx/ds is z - x0, and z is x + (1 - s) dx/ds."""

    def __init__(
        self, inner: Callable[..., Any], data_at: int, noise: ArrayLike | None, duration: float = 1.0
    ) -> None:
        ratio = noise_levels(noise, 0.0, math.inf)
        share = ratio / (1 + ratio)
        super().__init__(
            inner, Schedule(1 - share, share), "eps", duration * (1 - share if data_at else share)
        )
        self._gains = torch.tensor(share - 1 if data_at else 1 - share)

    def forward(self, x: Tensor, t: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        self._gains = self._gains.to(x.device)
        start = x.to(torch.promote_types(x.dtype, torch.float32), copy=True)
        velocity = super().forward(x, t, *args, **kwargs)
        if not isinstance(velocity, Tensor) or velocity.shape != x.shape:
            return velocity  # for the caller to describe
        return start + self._gains[t].to(start).view(-1, *[1] * (x.ndim - 1)) * velocity


def from_velocity(
    velocity: Callable[..., Tensor], data_at: int, *, noise: ArrayLike | None = None
) -> nn.Module:
    """Adapt a flow that was trained on straight paths between the data and independent standard normal noise.

    Parameters
    ----------
    velocity : callable
        ``velocity(x, time)`` is dx/dtime, with `time` of shape (B,) in [0, 1].
    data_at : {0, 1}
        The time at which x is the data. Projects differ, so there is no default.
    noise : array-like, optional
        As for `from_score`.

    Returns
    -------
    torch.nn.Module
        ``model(x, t)``, with the attributes `schedule` and `prediction`.
    """
    return Velocity(velocity, check_integer("data_at", data_at, 0, 1), noise)
