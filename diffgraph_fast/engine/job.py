"""What `hessian_stats` and `pair_stats` share: a job's checks, and its loop over the levels."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..helpers.checks import as_rows, check_integer
from ..helpers.progress import progress_bar
from ..helpers.storage import PathLike
from ..helpers.trouble import Note
from ..kernels.finish import fold_plainly, mirror_lower
from ..kernels.interface import Fold, NoiseKey, Step
from ..kernels.registry import get_backend
from ..schedule import Schedule
from .autograd import Jacobians
from .caller import Caller, Model
from .checking.warning import warn_of_trouble
from .checkpoint import LevelCheckpoint, job_identity
from .plan import Plan
from .sampler import Sampler, Settings
from .workers import Workers

# The step number whose noise turns a clean row into an anchor. No trajectory is this long.
_ANCHOR_STEP = 0xFFFF
# sigma^2 H + I is the trajectories' covariance in units of the noise that they started with.
_DIVERGED, _LOST_IN_ROUNDING = 1e6, 1e-5


def prepared(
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


def engine_for(settings: Settings) -> type[Sampler | Jacobians]:
    return Jacobians if settings.sampler == "autograd" else Sampler


def run_levels(
    caller: Caller,
    rows: Tensor,
    levels: Iterable[int] | None,
    settings: Settings,
    backend: str,
    memory_limit: int | None,
    progress: bool | None,
    checkpoint: PathLike | None,
    distributed: bool,
    check: bool,
    pairs: Tensor | None = None,
) -> dict[str, Any]:
    """The fields of `HessianStats`. With `pairs`, as `Moments` takes them, its arrays are (M, E)."""
    count, dim = rows.shape
    levels = checked_levels(caller.schedule, levels)
    kernels = get_backend(backend, rows.device)
    workers = Workers(rows.device) if distributed else None
    share = workers.share(count) if workers else slice(0, count)
    leading = workers is None or workers.rank == 0
    shape = (4, len(levels), dim, dim) if pairs is None else (4, len(levels), len(pairs))

    with caller.evaluating():
        # Listed pairs are copied once more, into the caller's order.
        result_bytes = (4 if pairs is None else 8) * math.prod(shape)
        engine = engine_for(settings)(
            caller, kernels, settings, levels, rows, result_bytes, True, memory_limit, pairs
        )
        if check and leading:
            warn_of_trouble(caller, rows, levels, settings, math.prod(engine.tile), stacklevel=4)
        results = rows.new_empty(shape)
        identity = (
            job_identity(caller, rows, settings, levels, pairs) if workers or checkpoint is not None else {}
        )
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
                _store(fold, pairs, results[:, position])
                del fold
                check_result(results[0, position], caller.schedule, plan.level, stacklevel=4)
                if saved and leading:
                    saved.save(plan.level, results[:, position])

    has_floors = saved is None or saved.has_floors
    if not has_floors:
        cause = f"the checkpoint in {checkpoint} is of version 1, so the result has no floor to select by"
        warnings.warn(Note(cause, "delete its level files to sample again with one"), stacklevel=3)
    return {
        **dict(zip(("mean_abs", "std_abs", "mean"), results, strict=False)),
        "floor": results[3] if has_floors else None,
        "levels": levels,
        "noise": caller.schedule.noise(levels),
        "backend": kernels.name,
        "fused": engine.why_not_fused is None,
        "why_not_fused": engine.why_not_fused,
        "n_anchors": count,
        "n_trajectories": settings.n_trajectories,
    }


def _fold_level(
    engine: Sampler | Jacobians, plan: Plan, clean: Tensor, share: slice, advance: Callable[[int], object]
) -> Fold:
    schedule, points = engine.caller.schedule, clean.clone()
    noising = Step(float(schedule.mu[plan.level]), 0.0, float(schedule.sigma[plan.level]))
    key = NoiseKey(engine.settings.seed, plan.level, _ANCHOR_STEP)
    engine.backend.step(points[:, None], None, None, noising, key)
    fold = Fold.zeros(engine.entries, clean.device)
    consume = partial(engine.backend.fold if engine.pairs is None else fold_plainly, fold)
    engine.sample(plan, points[share], share.start, consume, advance)
    return fold


def _store(fold: Fold, pairs: Tensor | None, statistics: Tensor) -> None:
    std_abs = fold.m2_abs.div_(fold.count).clamp_(min=0).sqrt_()
    for out, values in zip(statistics, (fold.mean_abs, std_abs, fold.mean, fold.floor), strict=True):
        if pairs is None:
            mirror_lower(out.copy_(values))
        else:
            out.copy_(values if values.ndim == 1 else mirror_lower(values)[pairs[:, 0], pairs[:, 1]])


def check_result(values: Tensor, schedule: Schedule, level: int, stacklevel: int) -> None:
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
            stacklevel=stacklevel,
        )
