"""A job: its settings, its estimator, and the loop over its levels."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..helpers.checks import as_rows
from ..helpers.trouble import Note, warn
from ..kernels.finish import fold_plainly, hessians, mirror_lower
from ..kernels.interface import Finish, Fold, NoiseKey, Step
from ..kernels.registry import get_backend
from ..schedule import Schedule
from .accuracy import Squares, accuracy_note, tolerance_note
from .caller import Caller, Model
from .checking.warning import warn_of_trouble
from .checkpoint import LevelCheckpoint, job_identity, saved_job
from .diagonal import Diagonal
from .estimators import estimator_for
from .estimators.base import Estimator, Task
from .memory import Result, in_blocks
from .meter import Meter
from .precision import without_tf32
from .settings import TRAJECTORY_SAMPLERS, Options, Settings
from .workers import Alone, Workers

# The step number whose noise turns a clean row into an anchor. No trajectory is this long.
_ANCHOR_STEP = 0xFFFF
# A sound model's sigma^2 H is of the order of 1.
_DIVERGED = 1e6


def prepared(
    model: Model, name: str, data: Any, schedule: Schedule | None, prediction: str | None
) -> tuple[Caller, Tensor]:
    rows = as_rows(name, data)
    caller = Caller(model, data, tuple(rows.shape[1:]), schedule, prediction)
    return caller, rows.flatten(1).to(caller.device).contiguous()


class Job:
    """One call of `hessian_stats`, `pair_stats` or `hessian_at`, with the pilots that it needs.

    Wherever `pairs` are given, they are as `Moments` lists them.
    """

    def __init__(self, caller: Caller, rows: Tensor, options: Options) -> None:
        self.caller, self.rows, self.options = caller, rows, options
        self.saved = saved_job(options.checkpoint)
        self.settings = Settings.resolve(
            options, caller.schedule, rows.shape[1], self.saved and self.saved.identity
        )
        self.backend = get_backend(options.backend, rows.device)
        self.workers = Workers(rows.device) if options.distributed else Alone()
        self.meter = Meter(options.progress if self.workers.rank == 0 else False)
        self._is_checked = not options.check

    @classmethod
    def of(
        cls,
        model: Model,
        rows: Any,
        options: Options,
        schedule: Schedule | None = None,
        prediction: str | None = None,
        name: str = "anchors",
    ) -> "Job":
        return cls(*prepared(model, name, rows, schedule, prediction), options)

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            self.caller.evaluating(),
            nullcontext() if self.settings.sampler in TRAJECTORY_SAMPLERS else without_tf32(),
        ):
            yield

    def task(self, settings: Settings, count: int, pairs: Tensor | None, folding: bool = True) -> Task:
        """For the first `count` rows."""
        dim = self.rows.shape[1]
        # Statistics are four arrays. Listed pairs are copied once more, into the caller's order.
        copies = 4 * len(settings.levels) if folding else count
        result_bytes = copies * (4 * dim * dim if pairs is None else 8 * len(pairs))
        return Task(
            self.caller,
            self.backend,
            settings,
            self.rows[:count],
            pairs,
            self.options.links,
            result_bytes,
            folding,
            self.options.wants_variances,
            self.options.memory_limit,
            self.workers,
            self.meter,
        )

    def estimator(
        self, settings: Settings, count: int, pairs: Tensor | None, folding: bool = True
    ) -> Estimator:
        return estimator_for(settings)(self.task(settings, count, pairs, folding))

    def check(self, estimator: Estimator) -> None:
        """Before long work: that the workers agree and, the first time, that the model is sound."""
        task = estimator.task
        if isinstance(self.workers, Workers):
            self.workers.check_same_job(job_identity(self.caller, task.rows, task.settings, task.pairs))
        if not self._is_checked and self.workers.rank == 0:
            warn_of_trouble(
                self.caller, self.rows, self.settings, math.prod(estimator.tile), not task.folding
            )
        self._is_checked = True

    def noised(self, clean: Tensor, level: int) -> Tensor:
        schedule, points = self.caller.schedule, clean.clone()
        noising = Step(float(schedule.mu[level]), 0.0, float(schedule.sigma[level]))
        self.backend.step(
            points[:, None], None, None, noising, NoiseKey(self.settings.seed, level, _ANCHOR_STEP)
        )
        return points

    def pilot_statistics(self, estimator: Estimator) -> dict[str, Any]:
        """The fields of `HessianStats`. With listed pairs, its arrays are (M, E)."""
        return self._statistics(estimator, None, "Choosing levels")

    def statistics(self, estimator: Estimator, found_pairs: Tensor | None = None) -> dict[str, Any]:
        """The same for the job's result, which is judged, and checkpointed with any `found_pairs`."""
        task, folder, saved = estimator.task, self.options.checkpoint, None
        if folder is not None:
            identity = job_identity(self.caller, task.rows, task.settings, task.pairs)
            saved = LevelCheckpoint(folder, identity, self.caller, task.rows, found_pairs)
        fields = self._statistics(estimator, saved, "Sampling")
        if saved is not None and not saved.has_floors:
            cause = f"the checkpoint in {folder} is of version 1, so the result has no floor to select by"
            warn(Note(cause, "delete its level files to sample again with one"))
            return fields | {"floor": None}
        levels = [
            Squares.of(torch.hypot(mean_abs, std_abs)[None], floor[None], task.rows.shape[1])
            for mean_abs, std_abs, floor in zip(
                fields["mean_abs"], fields["std_abs"], fields["floor"], strict=True
            )
        ]
        self._judge(estimator, [level.relative_error() for level in levels])
        return fields

    def hessians(self, pairs: Tensor | None) -> Tensor:
        """At the rows, which are noisy already: (B, D, D), or (B, E) for listed pairs."""
        count, dim = self.rows.shape
        estimator = self.estimator(self.settings, count, pairs, folding=False)
        result = self.rows.new_empty((count, dim, dim) if pairs is None else (count, len(pairs)))
        done, squares = 0, Squares(0.0, 0.0, 0.0)

        def keep(finish: Finish) -> None:
            nonlocal done, squares
            block = hessians(finish)
            self._check_size(block, estimator, self.settings.levels[0])
            squares = squares.plus(Squares.of_finish(finish, block))
            if pairs is not None and block.ndim == 3:
                block = block[:, pairs[:, 0], pairs[:, 1]]
            result[done : done + len(block)] = block
            done += len(block)

        self._at_each_point(estimator, estimator.finish, keep)
        error = squares.relative_error(has_errors=not estimator.shrinks)
        self._judge(estimator, [math.hypot(error, estimator.relative_bias)])
        return result

    def diagonal(self, estimator: Estimator) -> Diagonal:
        """At the rows, which are noisy already."""
        (level,), blocks = self.settings.levels, list[Diagonal]()
        self._at_each_point(estimator, estimator.diagonal, blocks.append)
        result = Diagonal(*map(torch.cat, zip(*blocks, strict=True)))
        self._check_size((result.values - 1) / self.caller.schedule.sigma[level] ** 2, estimator, level)
        missed = tolerance_note(result.relative_errors().tolist(), self.settings, "points")
        for note in filter(None, [*estimator.notes(), missed]):
            warn(note)
        return result

    def _at_each_point(
        self, estimator: Estimator, work: Callable[[slice], Result], keep: Callable[[Result], object]
    ) -> None:
        (level,) = self.settings.levels
        self.check(estimator)
        with self.meter.showing("Sampling", len(self.rows) * estimator.calls_per_point(level)):
            estimator.prepare(level, self.rows)
            for anchors in self._parts(estimator):
                in_blocks(estimator, anchors, work, keep)

    def _statistics(self, estimator: Estimator, saved: LevelCheckpoint | None, label: str) -> dict[str, Any]:
        task, meter = estimator.task, self.meter
        (count, dim), levels, pairs = task.rows.shape, task.settings.levels, task.pairs
        self.check(estimator)
        results = task.rows.new_empty((4, len(levels), *((dim, dim) if pairs is None else (len(pairs),))))
        restored = saved.restore(results) if saved else {}
        is_done = self.workers.true_for_all([level in restored for level in levels])
        pending = [level for level, done in zip(levels, is_done, strict=True) if not done]
        restored_calls = sum(
            restored[level] or count * estimator.calls_per_point(level)
            for level in levels
            if level not in pending
        )

        planned = [count * estimator.calls_per_point(level) // self.workers.size for level in pending]
        recorded = 0
        with meter.showing(label, sum(planned)):
            for number, level in enumerate(pending):
                position, before = levels.index(level), meter.calls
                _store(self._fold_level(estimator, level), pairs, results[:, position])
                self._check_size(results[0, position], estimator, level)
                calls = self.workers.total(meter.calls)
                if saved and self.workers.rank == 0:
                    saved.save(level, results[:, position], calls - recorded)
                recorded = calls
                # A tolerance, or central differences, may take more calls than were planned.
                meter.expect(
                    int(sum(planned[number + 1 :]) * max((meter.calls - before) / max(planned[number], 1), 1))
                )
        return {
            **dict(zip(("mean_abs", "std_abs", "mean", "floor"), results, strict=True)),
            "levels": levels,
            "noise": self.caller.schedule.noise(levels),
            "backend": self.backend.name,
            "fused": estimator.why_not_fused is None,
            "why_not_fused": estimator.why_not_fused,
            "n_anchors": count,
            "n_trajectories": task.settings.n_trajectories,
            "sampler": task.settings.sampler,
            "n_calls": restored_calls + recorded,
        }

    def _parts(self, estimator: Estimator) -> list[slice]:
        """This worker's anchors. The pilot's have made their calls already, so they are shared out apart."""
        pilot, count = estimator.pilot_anchors, len(estimator.task.rows)
        return [self.workers.share(part) for part in (slice(0, pilot), slice(pilot, count))]

    def _fold_level(self, estimator: Estimator, level: int) -> Fold:
        rows = estimator.task.rows
        estimator.prepare(level, self.noised(rows, level))
        fold = Fold.zeros(estimator.entries, rows.device)
        for anchors in self._parts(estimator):
            estimator.sample(
                anchors, partial(self.backend.fold if estimator.pairs is None else fold_plainly, fold)
            )
        self.workers.merge(fold, len(rows))
        if estimator.relative_bias:
            fold.floor.hypot_(estimator.relative_bias * fold.mean_abs)
        return fold

    def _check_size(self, values: Tensor, estimator: Estimator, level: int) -> None:
        largest = (
            float(torch.stack(torch.aminmax(values)).abs().max()) * self.caller.schedule.sigma[level] ** 2
        )
        if not largest <= _DIVERGED:
            how = "their spread exploded" if math.isfinite(largest) else "they reached NaN or infinity"
            what = "trajectories" if self.settings.sampler in TRAJECTORY_SAMPLERS else "derivatives"
            raise FloatingPointError(
                f"the model's {what} diverged at level {level}: {how}. Check that the model is trained, that "
                "schedule and prediction are its own, and that the rows are on the scale it was trained on"
            )
        if largest < estimator.resolution:
            warn(
                RuntimeWarning(
                    "the Hessian is too small beside the noise for float32 to resolve it: "
                    "scale the data to a spread near 1, or use higher levels"
                )
            )

    def _judge(self, estimator: Estimator, errors: list[float]) -> None:
        notes, settings = estimator.notes(), estimator.task.settings
        if self.options.judges_error or settings.tolerance is not None:
            notes += filter(
                None, [accuracy_note(errors, estimator.kept_error(), settings, estimator.is_exact)]
            )
        for note in notes if self.workers.rank == 0 else ():
            warn(note)


def _store(fold: Fold, pairs: Tensor | None, statistics: Tensor) -> None:
    std_abs = fold.m2_abs.div_(fold.count).clamp_(min=0).sqrt_()
    for out, values in zip(statistics, (fold.mean_abs, std_abs, fold.mean, fold.floor), strict=True):
        if pairs is None:
            mirror_lower(out.copy_(values))
        else:
            out.copy_(values if values.ndim == 1 else mirror_lower(values)[pairs[:, 0], pairs[:, 1]])
