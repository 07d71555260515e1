"""`pair_stats`, and the pairs of a grid."""

import itertools
import math
import numbers
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..helpers.checks import check_integer
from ..helpers.storage import PathLike
from ..schedule import Schedule
from .caller import Model
from .job import Job
from .pilots import listed_statistics
from .settings import Levels, Options
from .stats import PairStats


def pair_stats(
    model: Model,
    anchors: Tensor | ArrayLike,
    pairs: Tensor | ArrayLike | None = None,
    *,
    levels: Levels = None,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    sampler: str = "auto",
    variance_reduction: bool = True,
    n_trajectories: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    memory_limit: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    check: bool = True,
) -> PairStats:
    """`hessian_stats` for some pairs only, in memory that grows as D + P.

    Up to D = 4096, the entries are those that `hessian_stats` gives with the same arguments, up to rounding.
    Beyond that, a variable's partners are sought among the listed pairs, so that time too grows as D + P.

    Parameters
    ----------
    pairs : integer array-like of shape (P, 2), optional
        Indices, from 0, into a flattened row. A pair may come in either order or twice, and (i, i) is an
        entry of the diagonal. `grid_pairs` lists those of an image.
        By default each variable's strongest pairs are found, which takes time that grows as D^2.
    model, anchors, and the rest
        As for `hessian_stats`.

    Returns
    -------
    PairStats
    """
    options = Options(
        levels=levels,
        sampler=sampler,
        variance_reduction=variance_reduction,
        n_trajectories=n_trajectories,
        tolerance=tolerance,
        seed=seed,
        backend=backend,
        memory_limit=memory_limit,
        progress=progress,
        checkpoint=checkpoint,
        distributed=distributed,
        check=check,
    )
    return listed_statistics(Job.of(model, anchors, options, schedule, prediction), pairs)


def grid_pairs(shape: Sequence[int], radius: float = 1.5, *, channels: int = 1) -> NDArray[np.int64]:
    """The pairs of a grid's cells that are at most `radius` apart, for `pair_stats`.

    Parameters
    ----------
    shape : sequence of int
        The grid's axes, such as (H, W), or three for voxels. Leave the channels out.
    radius : float
        A Euclidean distance. In an image, 1 gives the 4 nearest pixels and 1.5 the 8 that touch.
    channels : int
        For rows of shape ``(channels, *shape)``. Each channel of a cell is paired with its other channels,
        and with every channel of the cells in reach.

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
