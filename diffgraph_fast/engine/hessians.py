"""`hessian_stats` and `hessian_at`."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..helpers.checks import as_rows, check_integer
from ..helpers.progress import progress_bar
from ..helpers.storage import PathLike
from ..kernels.finish import hessians, mirror_lower
from ..kernels.interface import Fold, NoiseKey, Step
from ..kernels.registry import get_backend
from ..schedule import Schedule
from .caller import Caller, Model
from .checkpoint import LevelCheckpoint, job_identity
from .plan import Plan
from .sampler import Sampler, Settings
from .stats import HessianStats
from .workers import Workers

# The step number whose noise turns a clean row into an anchor. No trajectory is this long.
_ANCHOR_STEP = 0xFFFF
# sigma^2 H + I is the trajectories' covariance in units of the noise that they started with.
_DIVERGED, _LOST_IN_ROUNDING = 1e6, 1e-5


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
    sampler : {"midpoint", "euler", "ddpm"}
        The last two take a step at every level, and are biased at low levels.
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

    Returns
    -------
    HessianStats
    """
    caller, rows = _prepare(model, "anchors", anchors, schedule, prediction)
    count, dim = rows.shape
    levels = checked_levels(caller.schedule, levels)
    settings = Settings.resolve(dim, sampler, variance_reduction, n_trajectories, seed)
    kernels = get_backend(backend, rows.device)
    workers = Workers(rows.device) if distributed else None
    share = workers.share(count) if workers else slice(0, count)
    leading = workers is None or workers.rank == 0

    with caller.evaluating():
        result_bytes = 12 * len(levels) * dim * dim
        engine = Sampler(caller, kernels, settings, levels, rows, result_bytes, True, memory_limit)
        results = rows.new_empty(3, len(levels), dim, dim)
        identity = job_identity(caller, rows, settings, levels) if workers or checkpoint is not None else {}
        saved = None if checkpoint is None else LevelCheckpoint(checkpoint, identity, caller, rows)
        done = saved.restore(results) if saved else [False] * len(levels)
        if workers:
            workers.check_same_job(identity)
            done = workers.true_for_all(done)

        pending = [(position, plan) for position, plan in enumerate(engine.plans) if not done[position]]
        calls = (share.stop - share.start) * sum(engine.calls_per_point(plan) for _, plan in pending)
        with progress_bar(progress if leading else False, calls, "Sampling", " calls") as bar:
            for position, plan in pending:
                fold = _fold_level(engine, plan, rows, share, bar.update)
                if workers:
                    workers.merge(fold, count)
                _store(fold, results[:, position])
                del fold
                _check_result(results[0, position], caller.schedule, plan.level)
                if saved and leading:
                    saved.save(plan.level, results[:, position])

    mean_abs, std_abs, mean = results
    noise, fused = caller.schedule.noise(levels), engine.fused is not None
    return HessianStats(
        mean_abs, std_abs, mean, levels, noise, kernels.name, fused, count, settings.n_trajectories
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
    caller, rows = _prepare(model, "points", points, schedule, prediction)
    count, dim = rows.shape
    levels = checked_levels(caller.schedule, [level])
    settings = Settings.resolve(dim, sampler, variance_reduction, n_trajectories, seed)
    kernels = get_backend(backend, rows.device)

    with caller.evaluating():
        engine = Sampler(caller, kernels, settings, levels, rows, 4 * count * dim * dim, False, memory_limit)
        plan = engine.tuned(engine.plans[0], rows[0])
        result, done = rows.new_empty(count, dim, dim), 0
        with progress_bar(progress, count * engine.calls_per_point(plan), "Sampling", " calls") as bar:
            while done < count:
                block = hessians(engine.next_block(plan, rows[done:], done, bar.update), plan.tweedie)
                result[done : done + len(block)] = block
                done += len(block)
    _check_result(result, caller.schedule, plan.level)
    return result


def _prepare(
    model: Model, name: str, data: Any, schedule: Schedule | None, prediction: str | None
) -> tuple[Caller, Tensor]:
    rows = as_rows(name, data)
    caller = Caller(model, data, tuple(rows.shape[1:]), schedule, prediction)
    return caller, rows.flatten(1).to(caller.device).contiguous()


def checked_levels(schedule: Schedule, levels: Iterable[int] | None) -> tuple[int, ...]:
    if levels is None:
        return schedule.default_levels()
    if not isinstance(levels, Iterable):
        raise TypeError(f"levels must be a sequence of integers, not {levels!r}")
    checked = tuple(
        check_integer("a level of this schedule", level, 0, len(schedule) - 1) for level in levels
    )
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"levels must hold at least one level, and none twice, not {list(checked)}")
    for level in checked:
        if math.isinf(schedule.variance[level]):
            raise ValueError(f"level {level} is pure noise (mu = 0), so it says nothing about the data")
    return checked


def _fold_level(
    engine: Sampler, plan: Plan, clean: Tensor, share: slice, advance: Callable[[int], object]
) -> Fold:
    fold = Fold.zeros(clean.shape[1], clean.device)
    schedule, points = engine.caller.schedule, clean.clone()
    noising = Step(float(schedule.mu[plan.level]), 0.0, float(schedule.sigma[plan.level]))
    key = NoiseKey(engine.settings.seed, plan.level, _ANCHOR_STEP)
    engine.backend.step(points[:, None], None, None, noising, key)
    plan = engine.tuned(plan, points[0])
    while (first := share.start + fold.count) < share.stop:
        engine.backend.fold(
            fold, engine.next_block(plan, points[first : share.stop], first, advance), plan.tweedie
        )
    return fold


def _store(fold: Fold, statistics: Tensor) -> None:
    std_abs = fold.m2_abs.div_(fold.count).clamp_(min=0).sqrt_()
    for out, lower in zip(statistics, (fold.mean_abs, std_abs, fold.mean), strict=True):
        mirror_lower(out.copy_(lower))


def _check_result(values: Tensor, schedule: Schedule, level: int) -> None:
    extremes = torch.stack(torch.aminmax(values))
    largest = float(extremes.abs().max()) * schedule.sigma[level] ** 2
    if not largest <= _DIVERGED:
        how = "their spread exploded" if math.isfinite(largest) else "they reached NaN or infinity"
        raise FloatingPointError(
            f"the model's trajectories diverged at level {level}: {how}. Check that the model is trained, "
            "that schedule and prediction are its own, and that the rows are on the scale it was trained on"
        )
    if largest < _LOST_IN_ROUNDING:
        warnings.warn(
            "the Hessian is too small beside the noise for float32 to resolve it: "
            "scale the data to a spread near 1, or use higher levels",
            RuntimeWarning,
            stacklevel=3,
        )
