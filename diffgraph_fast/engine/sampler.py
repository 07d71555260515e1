"""Runs trajectories a tile at a time, and keeps nothing of them but their moments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..helpers.checks import check_choice, check_integer, check_seed
from ..kernels.finish import finished
from ..kernels.interface import Backend, Control, Finish, FusedModel, Moments, NoiseKey, Step
from ..models.base import ScoreModel
from . import control as controls
from .activations import activation_bytes
from .caller import Caller
from .fusion import fuse
from .memory import Footprint, Tile, anchor_bytes, choose_tile, in_blocks, shrinking, spare_bytes
from .plan import SAMPLERS, Plan, make_plan

# Above this the regression's D^3 solve and its need for 4 D trajectories cost more than they gain.
_MAX_REGRESSION_DIM = 256
_MAX_DEFAULT_REGRESSION_DIM = 64
_MIN_CONTROLLED_TRAJECTORIES = 8
# Above this a point is mostly noise, which its trajectories must cancel, so it cannot be kept apart.
_MAX_VARIANCE_APART = 1e4
# Tracing repays its cost after this many calls, and this many more for each level of the model.
_CALLS_WORTH_TRACING, _CALLS_PER_LEVEL = 4096, 256
# The reference's Philox works in int64 and float64, and the GPU backends keep partial sums.
_SCRATCH_BYTES_PER_ELEMENT = {"reference": 48, "triton": 6, "cuda": 6}


@dataclass(frozen=True)
class Settings:
    """Everything besides the model and the points that a result depends on."""

    sampler: str
    control: Control
    n_trajectories: int
    seed: int

    @classmethod
    def resolve(
        cls, dim: int, sampler: str, variance_reduction: bool, n_trajectories: int | None, seed: int
    ) -> "Settings":
        check_choice("sampler", sampler, SAMPLERS)
        if sampler == "autograd":
            return cls(sampler, "none", 0, check_seed(seed))
        if n_trajectories is None:
            controlled = 448 if dim <= _MAX_DEFAULT_REGRESSION_DIM else 256
            n_trajectories = controlled if variance_reduction else 5000
        minimum = _MIN_CONTROLLED_TRAJECTORIES if variance_reduction else 2
        count = check_integer("n_trajectories", n_trajectories, minimum, 2**32 - 1)
        regression = dim <= _MAX_REGRESSION_DIM and count >= 4 * dim + 16
        control: Control = "none" if not variance_reduction else "regression" if regression else "diagonal"
        return cls(sampler, control, count, check_seed(seed))


class Sampler:
    """Turns noisy points into Hessians, within a memory limit. Use it inside `Caller.evaluating`.

    With `pairs`, as `Moments` takes them, only those entries are kept.
    """

    def __init__(
        self,
        caller: Caller,
        backend: Backend,
        settings: Settings,
        levels: tuple[int, ...],
        points: Tensor,
        result_bytes: int,
        folding: bool,
        memory_limit: int | None,
        pairs: Tensor | None = None,
    ) -> None:
        # The regression needs whole matrices, and is used only where they are small.
        self.pairs = None if settings.control == "regression" else pairs
        self.caller, self.backend, self.settings = caller, backend, settings
        self.plans = [
            make_plan(caller.schedule, k, settings.sampler, caller.prediction, settings.n_trajectories)
            for k in levels
        ]
        fused = self._fused(points)
        self.fused: FusedModel | None = None if isinstance(fused, str) else fused
        self.why_not_fused: str | None = fused if isinstance(fused, str) else None

        count, dim = points.shape
        per_row = dim * (8 + _SCRATCH_BYTES_PER_ELEMENT.get(backend.name, 0))
        steps = max(len(plan.steps) for plan in self.plans)
        if self.fused is None:
            per_row += 4 * dim + activation_bytes(partial(caller, level=levels[0]), points[0])
            max_rows = 2**32
        else:
            per_row += self.fused.row_bytes
            max_rows = self.fused.most_rows(steps)
        self.entries = (dim, dim) if self.pairs is None else (len(self.pairs),)
        native_finish = folding and backend.name != "reference" and self.pairs is None
        footprint = Footprint(
            result_bytes,
            fixed=12 * count * dim + folding * 40 * math.prod(self.entries),
            per_anchor=anchor_bytes(dim, self.entries, steps, settings.control, native_finish),
            per_row=per_row,
        )
        spare = spare_bytes(footprint, memory_limit, points.device)
        self.tile = choose_tile(
            footprint, spare, Tile(count, settings.n_trajectories), points.device, max_rows
        )

    def _fused(self, points: Tensor) -> FusedModel | str:
        schedule = self.caller.schedule
        if schedule.variance[max(plan.level for plan in self.plans)] > _MAX_VARIANCE_APART:
            return "a level is almost pure noise"
        visited = {level for plan in self.plans for level in plan.model_levels}
        calls = len(points) * sum(map(self.calls_per_point, self.plans))
        if calls < _CALLS_WORTH_TRACING + _CALLS_PER_LEVEL * len(visited) and not isinstance(
            self.caller.model, ScoreModel
        ):
            return "the job is too small to repay tracing"
        return fuse(self.caller, self.backend, points, visited)

    def calls_per_point(self, plan: Plan) -> int:
        return self.settings.n_trajectories * len(plan.model_levels)

    def sample(
        self,
        plan: Plan,
        points: Tensor,
        first_anchor: int,
        consume: Callable[[Finish], object],
        advance: Callable[[int], object],
    ) -> None:
        """Give `consume` the Hessians at `points`, (A, D), in order, as many at a time as fit."""
        key = NoiseKey(self.settings.seed, plan.level, 0, first_anchor)
        curvature = None
        if self.settings.control != "none":
            curvature = shrinking(self, lambda: self._curvatures(plan, points, key))

        def finish(block: slice) -> Finish:
            own, first = None if curvature is None else curvature[block], first_anchor + block.start
            return self._finish(plan, points[block], own, key._replace(first_anchor=first), advance)

        in_blocks(self, len(points), finish, consume)

    def _curvatures(self, plan: Plan, points: Tensor, key: NoiseKey) -> Tensor:
        """Each point has its own probe, keyed like its trajectories, so that tiles and workers agree."""
        steps = controls.probe_steps(plan, self.caller.schedule, self.caller.prediction)
        levels, rows = [controls.probed_level(plan, self.caller.schedule)], math.prod(self.tile)
        anchors, size = max(rows // controls.PROBES, 1), min(rows, controls.PROBES)
        result = torch.empty_like(points)
        for first in range(0, len(points), anchors):
            block, parts = points[first : first + anchors], []
            for probe in range(0, controls.PROBES, size):
                own = NoiseKey(key.seed, key.level, controls.PROBE_STEP, key.first_anchor + first, probe)
                parts.append(
                    self._trajectories(steps, levels, block, min(size, controls.PROBES - probe), own)
                )
            result[first : first + anchors] = controls.curvatures(
                *(torch.cat(part, dim=1) for part in zip(*parts, strict=True))
            )
        return result

    def _finish(
        self,
        plan: Plan,
        points: Tensor,
        curvature: Tensor | None,
        key: NoiseKey,
        advance: Callable[[int], object],
    ) -> Finish:
        weights, tweedie = None, plan.tweedie
        if curvature is not None:
            weights = controls.control_weights(plan, self.caller.schedule, curvature)
            tweedie = tweedie._replace(control_variance=controls.control_variance(plan, weights))
        anchors, dim = points.shape
        moments = Moments.zeros(anchors, dim, self.settings.control, points.device, self.pairs)
        while moments.count < self.settings.n_trajectories:
            size = min(self.tile.trajectories, self.settings.n_trajectories - moments.count)
            key = key._replace(first_trajectory=moments.count)
            x, control = self._trajectories(plan.steps, plan.model_levels, points, size, key, weights)
            if control is not None and moments.control == "regression":
                x -= control
            self.backend.accumulate(moments, x, control)
            advance(anchors * size * len(plan.model_levels))
            del x, control
        return finished(moments, tweedie)

    def _trajectories(
        self,
        steps: Sequence[Step],
        levels: Sequence[int],
        points: Tensor,
        size: int,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """The ends of `size` trajectories from each point, less a constant, and their controls.

        The point's own share of x, which only ever gets scaled, is kept apart. Added to float32 noise, it
        would round away the signal of data that are wide or far from zero.
        """
        new, shape = (
            points.new_empty if self.fused else points.new_zeros,
            (len(points), size, points.shape[1]),
        )
        x, control = new(shape), None if self.settings.control == "none" else new(shape)
        if self.fused:
            self.fused.run(x, control, points, steps, levels, key, weights)
            return x, control
        if self.caller.schedule.variance[key.level] > _MAX_VARIANCE_APART:
            x, points = x.add_(points[:, None]), torch.zeros_like(points)
        share = 1.0
        for number, step in enumerate(steps):
            output = (
                self.caller.around(points, key.first_anchor, share, x, levels[number - 1]) if number else None
            )
            own = None if weights is None else weights[number]
            self.backend.step(x, output, control, step, key._replace(step=key.step + number), own)
            share *= step.a
            del output
        return x, control
