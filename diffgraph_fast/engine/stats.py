"""The results of `hessian_stats` and `pair_stats`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..helpers import storage
from ..helpers.memory import large_zeros


def _arrays(stats: "HessianStats | PairStats") -> dict[str, Tensor]:
    return {name: value for name, value in vars(stats).items() if isinstance(value, Tensor)}


def _save(stats: "HessianStats | PairStats", path: storage.PathLike) -> None:
    arrays = _arrays(stats)
    details = {name: value for name, value in vars(stats).items() if name not in arrays}
    storage.write(path, "statistics", arrays, details)


def _summary(stats: "HessianStats | PairStats", size: str) -> str:
    return (
        f"{type(stats).__name__}({len(stats.levels)} levels, {size}, n_anchors={stats.n_anchors}, "
        f"sampler={stats.sampler!r}, n_calls={stats.n_calls}, backend={stats.backend!r})"
    )


@dataclass(frozen=True, eq=False, repr=False)
class HessianStats:
    """Statistics over the anchors of the Hessian H of the log density, at M noise levels.

    Attributes
    ----------
    mean_abs, std_abs, mean : float32 tensors of shape (M, D, D)
        The mean and standard deviation (over N1, not N1 - 1) of ``|H|``, and the mean of H.
        They are on the device that computed them.
    floor : float32 tensor of shape (M, D, D), or None
        The Monte Carlo error: the mean absolute error of an anchor's H, which is what `mean_abs` comes to
        where the true entry is zero. It leaves out the model's own error, and the bias of trajectories.
        Statistics of format version 1 have none.
    levels : tuple of int
    noise : tuple of float
        ``sigma / mu`` at each level.
    backend : str
        The backend that ran.
    fused : bool
        Whether the model, too, ran inside the backend's kernels, which the C++ and Triton backends can do.
    why_not_fused : str or None
        What stood in the way of that.
    n_anchors : int
    n_trajectories : int
        The trajectories or the probes that each anchor was allowed, before any `tolerance`.
    sampler : str or None
        The sampler that ran.
    n_calls : int or None
        The rows that the model was called on, in all. Pilots count, and checks of the model do not.
        Statistics of format versions 1 and 2 record neither.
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
    floor: Tensor | None = None
    why_not_fused: str | None = None
    sampler: str | None = None
    n_calls: int | None = None

    def save(self, path: storage.PathLike) -> None:
        """Write a safetensors file, atomically, that `load_stats` reads."""
        _save(self, path)

    def __repr__(self) -> str:
        return _summary(self, f"D={self.mean.shape[-1]}")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PairStats:
    """What `HessianStats` holds, for P listed pairs of the D variables.

    Attributes
    ----------
    pairs : int64 tensor of shape (P, 2)
        As they were given or, if they were found, with i < j.
    mean_abs, std_abs, mean, floor : float32 tensors of shape (M, P)
    diagonal : float32 tensor of shape (M, D)
        The mean of H_ii, which sets the scale that a pair is judged on.
    levels, noise, backend, fused, why_not_fused, n_anchors, n_trajectories, sampler, n_calls
        As in `HessianStats`.
    """

    pairs: Tensor
    mean_abs: Tensor
    std_abs: Tensor
    mean: Tensor
    floor: Tensor
    diagonal: Tensor
    levels: tuple[int, ...]
    noise: tuple[float, ...]
    backend: str
    fused: bool
    n_anchors: int
    n_trajectories: int
    why_not_fused: str | None = None
    sampler: str | None = None
    n_calls: int | None = None

    def save(self, path: storage.PathLike) -> None:
        """Write a safetensors file, atomically, that `load_stats` reads."""
        _save(self, path)

    def __repr__(self) -> str:
        return _summary(self, f"{len(self.pairs)} pairs, D={self.diagonal.shape[1]}")


Stats = HessianStats | PairStats


def load_stats(path: storage.PathLike) -> HessianStats | PairStats:
    """Read what the `save` of a `HessianStats` or a `PairStats` wrote, onto the CPU."""
    tensors, details = storage.read(path, "statistics")
    return stats_from(details | tensors)


def stats_from(fields: dict[str, Any]) -> Stats:
    fields = fields | {"levels": tuple(fields["levels"]), "noise": tuple(fields["noise"])}
    return (PairStats if "pairs" in fields else HessianStats)(**fields)


def at_positions(stats: Stats, positions: list[int]) -> Stats:
    """The statistics of the levels in these `positions`."""
    arrays: dict[str, Any] = {
        name: array[positions] for name, array in _arrays(stats).items() if name != "pairs"
    }
    levels, noise = tuple(stats.levels[k] for k in positions), tuple(stats.noise[k] for k in positions)
    return replace(stats, levels=levels, noise=noise, **arrays)


def widened(stats: Stats, columns: NDArray[np.intp], varying: NDArray[np.bool_]) -> Stats:
    """Statistics of `columns` as those of all columns, with zeros for any that is not `varying`."""
    device = stats.mean.device
    index, keep = torch.as_tensor(columns, device=device), torch.as_tensor(varying, device=device)
    if isinstance(stats, PairStats):
        diagonal = stats.diagonal.new_zeros(len(stats.levels), len(varying)).index_copy_(
            1, index, stats.diagonal
        )
        return replace(stats, pairs=index[stats.pairs].sort(dim=1).values, diagonal=diagonal)
    arrays: dict[str, Any] = {}
    for name, array in _arrays(stats).items():
        whole = stats.mean.new_zeros(len(stats.levels), len(varying), len(varying))
        whole[:, index[:, None], index] = array
        arrays[name] = whole.mul_(keep[:, None] & keep)
    return replace(stats, **arrays)


def as_matrices(stats: Stats) -> HessianStats:
    """Whole matrices, with zeros for the pairs that are not listed."""
    if isinstance(stats, HessianStats):
        return stats
    fields = dict(vars(stats))
    (i, j), (count, dim) = fields.pop("pairs").T, fields.pop("diagonal").shape
    for name in fields.keys() & _arrays(stats).keys():
        whole = large_zeros(stats.mean, count, dim, dim)
        whole[:, i, j] = whole[:, j, i] = fields[name]
        fields[name] = whole
    return HessianStats(**fields)
