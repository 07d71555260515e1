"""The result of `hessian_stats`."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..helpers import storage

_ARRAYS = ("mean_abs", "std_abs", "mean")


@dataclass(frozen=True, eq=False, repr=False)
class HessianStats:
    """Statistics over the anchors of the Hessian H of the log density, at M noise levels.

    Attributes
    ----------
    mean_abs, std_abs, mean : float32 tensors of shape (M, D, D)
        The mean and standard deviation (over N1, not N1 - 1) of ``|H|``, and the mean of H.
        They are on the device that computed them.
    levels : tuple of int
    noise : tuple of float
        ``sigma / mu`` at each level.
    backend : str
        The backend that ran.
    fused : bool
        Whether the model, too, ran inside the C++ kernels.
    n_anchors, n_trajectories : int
    """

    mean_abs: Tensor
    std_abs: Tensor
    mean: Tensor
    levels: tuple[int, ...]
    noise: tuple[float, ...]
    backend: str
    fused: bool
    n_anchors: int
    n_trajectories: int

    def save(self, path: storage.PathLike) -> None:
        """Write a safetensors file, atomically, that `load_stats` reads."""
        details = {field.name: getattr(self, field.name) for field in fields(self)}
        storage.write(path, "statistics", {name: details.pop(name) for name in _ARRAYS}, details)

    def __repr__(self) -> str:
        return (
            f"HessianStats({len(self.levels)} levels, D={self.mean.shape[-1]}, n_anchors={self.n_anchors}, "
            f"n_trajectories={self.n_trajectories}, backend={self.backend!r})"
        )


def load_stats(path: storage.PathLike) -> HessianStats:
    """Read what `HessianStats.save` wrote, onto the CPU."""
    tensors, details = storage.read(path, "statistics")
    details.update(tensors, levels=tuple(details["levels"]), noise=tuple(details["noise"]))
    return HessianStats(**details)


def widened(stats: HessianStats, columns: NDArray[np.intp], varying: NDArray[np.bool_]) -> HessianStats:
    """Statistics of `columns` as those of all columns, with zeros for any that is not `varying`."""
    device = stats.mean.device
    index, keep = torch.as_tensor(columns, device=device), torch.as_tensor(varying, device=device)
    arrays: dict[str, Any] = {}
    for name in _ARRAYS:
        whole = stats.mean.new_zeros(len(stats.levels), len(varying), len(varying))
        whole[:, index[:, None], index] = getattr(stats, name)
        arrays[name] = whole.mul_(keep[:, None] & keep)
    return replace(stats, **arrays)
