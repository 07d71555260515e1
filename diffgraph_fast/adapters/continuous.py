"""Gives integer levels to a model whose time is a real number."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..schedule import Schedule
from .wrapper import Wrapper

_MAX_DEFAULT_NOISE = 80.0


class Continuous(Wrapper):
    """A model whose second argument is a real number: `times[t]` at level t."""

    def __init__(
        self, inner: Callable[..., Any], schedule: Schedule, prediction: str, times: NDArray
    ) -> None:
        super().__init__(inner)
        self.schedule, self.prediction = schedule, prediction
        # Not a buffer, which would set the device of a plain function and be rounded by half().
        self._times = torch.tensor(times)

    def forward(self, x: Tensor, t: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        self._times = self._times.to(x.device)
        return self.inner(x, self._times[t].to(torch.promote_types(x.dtype, torch.float32)), *args, **kwargs)


def noise_levels(noise: ArrayLike | None, lowest: float, highest: float) -> NDArray[np.float64]:
    """The values of sigma / mu for a process that covers `lowest` to `highest`."""
    if noise is None:
        usual = np.sqrt(Schedule.linear().variance)
        noise = usual[(usual >= lowest) & (usual <= min(highest, _MAX_DEFAULT_NOISE))]
        if len(noise) < 2:
            raise ValueError(f"the default levels miss the range {lowest:.3g} to {highest:.3g}: pass noise")
    ratio = np.asarray(noise.detach().cpu() if isinstance(noise, Tensor) else noise, dtype=np.float64)
    ratio = np.atleast_1d(ratio)
    if ratio.ndim != 1 or not len(ratio) or not (np.diff(ratio, prepend=0) > 0).all():
        raise ValueError("noise must be a positive number, or a vector of them rising from the lowest")
    if ratio[0] < lowest * (1 - 1e-6) or ratio[-1] > highest * (1 + 1e-6):
        raise ValueError(
            f"noise runs from {ratio[0]:.3g} to {ratio[-1]:.3g}, but the process covers only "
            f"{lowest:.3g} to {highest:.3g}"
        )
    return ratio
