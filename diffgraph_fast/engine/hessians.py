"""`hessian_stats` and `hessian_at`."""

import math
from collections.abc import Iterable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..helpers.progress import progress_bar
from ..helpers.storage import PathLike
from ..kernels.finish import hessians
from ..kernels.interface import Finish
from ..kernels.registry import get_backend
from ..schedule import Schedule
from .caller import Caller, Model
from .job import check_result, checked_levels, engine_for, prepared, run_levels
from .pairs import checked_pairs, distinct_entries
from .sampler import Settings
from .stats import HessianStats


def hessian_stats(
    model: Model,
    anchors: Tensor | ArrayLike,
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
) -> HessianStats:
    """Statistics over anchors of the Hessian of the log density, at each of several noise levels.

    Parameters
    ----------
    model : callable
        ``model(x, t)``, with `x` shaped like `anchors` and `t` a batch of integer levels.
    anchors : array-like of shape (N1, D) or (N1, C, H, W)
        Clean rows. They are noised afresh for each level.
    levels : iterable of int, optional
        Indices into the schedule, from 0. By default `Schedule.default_levels`.
    schedule : Schedule, optional
        By default ``model.schedule``, or else ``Schedule.linear(0.001, 0.2, 500)``.
    prediction : {"eps", "x0", "v", "score"}, optional
        What the model returns. By default ``model.prediction``, or else ``"eps"``.
    sampler : {"midpoint", "euler", "ddpm", "autograd"}
        ``"euler"`` and ``"ddpm"`` take a step at every level, and are biased at low levels. ``"autograd"`` is
        the symmetrised Jacobian of the score. It runs no trajectories, and ignores the next two arguments.
    variance_reduction : bool
        Use the injected noise as a control variate.
    n_trajectories : int, optional
        N2, for each anchor and level. By default 448, or 256 above D = 64; 5000 without variance
        reduction. With more, the midpoint sampler also takes more steps.
    seed : int
        Keys the noise. Backend, tiling, threads and workers change a result by rounding only.
    backend : {"auto", "reference", "cpu", "triton", "cuda"}
        One that is asked for by name raises `BackendUnavailableError` if it cannot run.
    memory_limit : int, optional
        Bytes for the result and the working set, activations included. By default 70% of what is free.
    progress : bool, optional
        By default a bar shows for long work in a terminal or notebook.
    checkpoint : path, optional
        A folder that keeps each finished level. The same call resumes from it.
    distributed : bool
        Share the anchors out over the `torch.distributed` workers, each of which makes this same call.
    check : bool
        Run a cheap form of `check_model` first, and warn of what it finds.

    Returns
    -------
    HessianStats
    """
    caller, rows = prepared(model, "anchors", anchors, schedule, prediction)
    settings = Settings.resolve(rows.shape[1], sampler, variance_reduction, n_trajectories, seed)
    return HessianStats(
        **run_levels(
            caller, rows, levels, settings, backend, memory_limit, progress, checkpoint, distributed, check
        )
    )


def hessian_at(
    model: Model,
    points: Tensor | ArrayLike,
    level: int,
    *,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    sampler: str = "midpoint",
    variance_reduction: bool = True,
    n_trajectories: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    memory_limit: int | None = None,
    progress: bool | None = None,
) -> Tensor:
    """The Hessian of the log density at `level`, at `points` that are already noisy.

    `points` is (B, D) or (B, C, H, W). The result is a float32 tensor, (B, D, D), diagonal included.
    The other parameters are those of `hessian_stats`.
    """
    caller, rows = prepared(model, "points", points, schedule, prediction)
    settings = Settings.resolve(rows.shape[1], sampler, variance_reduction, n_trajectories, seed)
    return sampled_at(caller, rows, level, settings, backend, memory_limit, progress)


def sampled_at(
    caller: Caller,
    rows: Tensor,
    level: int,
    settings: Settings,
    backend: str,
    memory_limit: int | None,
    progress: bool | None,
    pairs: ArrayLike | None = None,
) -> Tensor:
    """The Hessians at noisy `rows`: (B, D, D), or (B, P) for listed `pairs`."""
    count, dim = rows.shape
    levels, kernels = checked_levels(caller.schedule, [level]), get_backend(backend, rows.device)
    shape, entries = [count, dim, dim], None
    if pairs is not None:
        entries, positions = (
            torch.from_numpy(array).to(rows.device)
            for array in distinct_entries(checked_pairs(pairs, dim), dim)
        )
        shape = [count, len(positions)]

    with caller.evaluating():
        engine = engine_for(settings)(
            caller, kernels, settings, levels, rows, 4 * math.prod(shape), False, memory_limit, entries
        )
        (plan,), result, done = engine.plans, rows.new_empty(shape), 0

        def keep(finish: Finish) -> None:
            nonlocal done
            block = hessians(finish)
            check_result(block, caller.schedule, plan.level, stacklevel=6)
            if entries is not None:
                block = (
                    block[:, positions]
                    if block.ndim == 2
                    else block[:, entries[positions, 0], entries[positions, 1]]
                )
            result[done : done + len(block)] = block
            done += len(block)

        with progress_bar(progress, count * engine.calls_per_point(plan), "Sampling", " calls") as bar:
            engine.sample(plan, rows, 0, keep, bar.update)
    return result
