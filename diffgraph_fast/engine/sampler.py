"""Runs trajectories a tile at a time, and keeps nothing of them but their moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..helpers.checks import check_choice, check_integer, check_seed
from ..kernels.finish import regress
from ..kernels.interface import Backend, Control, Moments, NoiseKey
from .activations import activation_bytes
from .caller import Caller
from .control import with_damped_control
from .fusion import fuse
from .memory import Footprint, Tile, anchor_bytes, choose_tile, is_out_of_memory, spare_bytes
from .plan import SAMPLERS, Plan, make_plan

Result = TypeVar("Result")

# Above this the regression's D^3 solve and its need for 4 D trajectories cost more than they gain.
_MAX_REGRESSION_DIM = 256
_MAX_DEFAULT_REGRESSION_DIM = 64
_MIN_CONTROLLED_TRAJECTORIES = 8
# Above this a point is mostly noise, which its trajectories must cancel, so it cannot be kept apart.
_MAX_VARIANCE_APART = 1e4
# Keeps a native call under a second or so, and with that Ctrl-C prompt.
_MAX_FUSED_CALLS = 2**18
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
        if n_trajectories is None:
            controlled = 448 if dim <= _MAX_DEFAULT_REGRESSION_DIM else 256
            n_trajectories = controlled if variance_reduction else 5000
        minimum = _MIN_CONTROLLED_TRAJECTORIES if variance_reduction else 2
        count = check_integer("n_trajectories", n_trajectories, minimum, 2**32 - 1)
        regression = dim <= _MAX_REGRESSION_DIM and count >= 4 * dim + 16
        control: Control = "none" if not variance_reduction else "regression" if regression else "diagonal"
        return cls(sampler, control, count, check_seed(seed))


class Sampler:
    """Turns noisy points into moments, within a memory limit. Use it inside `Caller.evaluating`."""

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
    ) -> None:
        self.caller, self.backend, self.settings = caller, backend, settings
        self.plans = [
            make_plan(caller.schedule, k, settings.sampler, caller.prediction, settings.n_trajectories)
            for k in levels
        ]
        if memory_limit is not None:
            memory_limit = check_integer("memory_limit", memory_limit, 1)
        apart = caller.schedule.variance[max(levels)] <= _MAX_VARIANCE_APART
        self.fused = fuse(caller, backend, points, levels[0]) if apart else None

        count, dim = points.shape
        per_row = dim * (8 + _SCRATCH_BYTES_PER_ELEMENT.get(backend.name, 0))
        max_rows = max(_MAX_FUSED_CALLS // max(len(plan.steps) for plan in self.plans), 1)
        if self.fused is None:
            per_row += 4 * dim + activation_bytes(caller, points[0], levels[0])
            max_rows = 2**32
        footprint = Footprint(
            result_bytes,
            fixed=8 * count * dim + folding * 32 * dim * dim,
            per_anchor=anchor_bytes(
                dim, settings.control, native_finish=folding and backend.name != "reference"
            ),
            per_row=per_row,
        )
        spare = spare_bytes(footprint, memory_limit, points.device)
        self.tile = choose_tile(
            footprint, spare, Tile(count, settings.n_trajectories), points.device, max_rows
        )

    def calls_per_point(self, plan: Plan) -> int:
        return self.settings.n_trajectories * len(plan.model_levels)

    def tuned(self, plan: Plan, first_point: Tensor) -> Plan:
        """`plan` with its control fitted at the job's first point, which all tiles and workers share."""
        if self.settings.control == "none":
            return plan
        seed = self.settings.seed
        return self._shrinking(
            lambda: with_damped_control(plan, self.caller, first_point, seed, math.prod(self.tile))
        )

    def next_block(
        self, plan: Plan, points: Tensor, first_anchor: int, advance: Callable[[int], object]
    ) -> Moments:
        """The moments of as many of the first `points`, (A, D), as fit, with any regression applied."""
        return self._shrinking(
            lambda: self._moments(plan, points[: self.tile.anchors], first_anchor, advance)
        )

    def _shrinking(self, work: Callable[[], Result]) -> Result:
        """Repeat `work` with smaller tiles while memory runs out. Keyed noise keeps the result the same."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if self.tile == (1, 1):
                    raise MemoryError(f"out of memory even for one trajectory at a time: {error}") from error
                self.tile = self.tile.halved()

    def _moments(
        self, plan: Plan, points: Tensor, first_anchor: int, advance: Callable[[int], object]
    ) -> Moments:
        anchors, dim = points.shape
        moments = Moments.zeros(anchors, dim, self.settings.control, points.device)
        while moments.count < self.settings.n_trajectories:
            size = min(self.tile.trajectories, self.settings.n_trajectories - moments.count)
            key = NoiseKey(self.settings.seed, plan.level, 0, first_anchor, moments.count)
            self.backend.accumulate(moments, *self._trajectories(plan, points, size, key))
            advance(anchors * size * len(plan.model_levels))
        return regress(moments, plan.tweedie.control_variance)

    def _trajectories(
        self, plan: Plan, points: Tensor, size: int, key: NoiseKey
    ) -> tuple[Tensor, Tensor | None]:
        """The ends of `size` trajectories from each point, less a constant, and their controls.

        The point's own share of x, which only ever gets scaled, is kept apart. Added to float32 noise, it
        would round away the signal of data that are wide or far from zero.
        """
        x = points.new_zeros(len(points), size, points.shape[1])
        control = None if self.settings.control == "none" else torch.zeros_like(x)
        if self.caller.schedule.variance[plan.level] > _MAX_VARIANCE_APART:
            x, points = x.add_(points[:, None]), torch.zeros_like(points)
        elif self.fused is not None:
            self.fused.run(x, control, points, plan.steps, plan.model_levels, key)
            return x, control
        self.backend.step(x, None, control, plan.steps[0], key)
        share = plan.steps[0].a
        for number, (level, step) in enumerate(zip(plan.model_levels, plan.steps[1:], strict=True), start=1):
            output = self.caller.around(points, share, x, level)
            self.backend.step(x, output, control, step, key._replace(step=number))
            share *= step.a
            del output
        return x, control
