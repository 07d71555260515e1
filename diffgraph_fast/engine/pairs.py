"""`pair_stats`, and the pairs of a grid."""

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..helpers.checks import check_integer
from ..helpers.storage import PathLike
from ..schedule import Schedule
from .caller import Model
from .job import prepared, run_levels
from .sampler import Settings
from .stats import PairStats


def pair_stats(
    model: Model,
    anchors: Tensor | ArrayLike,
    pairs: Tensor | ArrayLike,
    *,
    levels: Iterable[int] | None = None,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    sampler: str = "midpoint",
    variance_reduction: bool = True,
    n_trajectories: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    memory_limit: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    check: bool = True,
) -> PairStats:
    """`hessian_stats` for listed pairs only, in time and memory that grow as D + P.

    The entries are those that `hessian_stats` gives with the same arguments, up to rounding.

    Parameters
    ----------
    pairs : integer array-like of shape (P, 2)
        Indices, from 0, into a flattened row. A pair may come in either order or twice, and (i, i) is an
        entry of the diagonal. `grid_pairs` lists those of an image.
    model, anchors, and the rest
        As for `hessian_stats`.

    Returns
    -------
    PairStats
    """
    caller, rows = prepared(model, "anchors", anchors, schedule, prediction)
    dim = rows.shape[1]
    given = checked_pairs(pairs, dim)
    settings = Settings.resolve(dim, sampler, variance_reduction, n_trajectories, seed)
    entries, positions = (torch.from_numpy(array).to(rows.device) for array in distinct_entries(given, dim))
    fields = run_levels(
        caller,
        rows,
        levels,
        settings,
        backend,
        memory_limit,
        progress,
        checkpoint,
        distributed,
        check,
        entries,
    )
    diagonal = fields["mean"][:, :dim].clone()
    fields.update({name: value[:, positions] for name, value in fields.items() if isinstance(value, Tensor)})
    return PairStats(pairs=torch.from_numpy(given).to(rows.device), diagonal=diagonal, **fields)


def checked_pairs(pairs: Tensor | ArrayLike, dim: int) -> NDArray[np.int64]:
    try:
        array = np.asarray(pairs.detach().cpu() if isinstance(pairs, Tensor) else pairs)
    except (TypeError, ValueError) as error:
        raise TypeError(f"pairs must be an array of integers, with the shape (P, 2): {error}") from error
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"pairs must have the shape (P, 2), not {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"pairs must hold integers, not {array.dtype}")
    for row in np.flatnonzero(((array < 0) | (array >= dim)).any(axis=1))[:1]:
        raise ValueError(
            f"pairs[{row}] is {tuple(array[row].tolist())}, which is out of range: a row has {dim} "
            f"variables, so indices run from 0 to {dim - 1}"
        )
    return array.astype(np.int64, order="C")


def distinct_entries(pairs: NDArray[np.int64], dim: int) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """The distinct entries to keep, with the whole diagonal first, and each pair's position among them."""
    low, high = pairs.min(axis=1), pairs.max(axis=1)
    # Off the diagonal, entries are in the order of their rows, which suits the cache.
    codes = np.concatenate([np.arange(dim), np.where(low == high, low, high * dim + low)])
    distinct, positions = np.unique(codes, return_inverse=True)
    entries = np.column_stack(np.divmod(distinct, dim))
    entries[:dim, 0] = entries[:dim, 1]
    return entries.astype(np.int32), positions[dim:]


def grid_pairs(shape: Sequence[int], radius: float = 1.5, *, channels: int = 1) -> NDArray[np.int64]:
    """The pairs of a grid's cells that are at most `radius` apart, for `pair_stats`.

    Parameters
    ----------
    shape : sequence of int
        The grid's axes, such as (H, W), or three for voxels. Leave the channels out.
    radius : float
        A Euclidean distance. In an image, 1 gives the 4 nearest pixels and 1.5 the 8 that touch.
    channels : int
        For rows of shape (channels, *shape). Each channel of a cell is paired with its other channels, and
        with every channel of the cells in reach.

    Returns
    -------
    int64 array of shape (P, 2)
        Flat indices i < j, in rising order.
    """
    if np.ndim(shape) != 1 or not len(shape):
        raise ValueError(f"shape must be the lengths of the grid's axes, such as (28, 28), not {shape!r}")
    lengths = [check_integer("a length in shape", length, 1) for length in shape]
    if not isinstance(radius, numbers.Real) or not 0 <= float(radius) < math.inf:
        raise ValueError(f"radius must be a finite number, 0 or more, not {radius!r}")
    whole = [check_integer("channels", channels, 1), *lengths]
    cells = np.arange(math.prod(whole), dtype=np.int64).reshape(whole)
    reaches = [channels - 1, *(min(int(radius), length - 1) for length in lengths)]
    found = [np.empty((0, 2), dtype=np.int64)]
    for step in itertools.product(*(range(-reach, reach + 1) for reach in reaches)):
        if step > (0,) * len(step) and math.hypot(*step[1:]) <= radius:
            starts = cells[tuple(slice(max(-s, 0), n - max(s, 0)) for s, n in zip(step, whole, strict=True))]
            ends = cells[tuple(slice(max(s, 0), n - max(-s, 0)) for s, n in zip(step, whole, strict=True))]
            found.append(np.column_stack([starts.ravel(), ends.ravel()]))
    pairs = np.concatenate(found)
    return pairs[np.lexsort(pairs.T[::-1])]
