"""The paper's estimator: the covariance of reverse trajectories, of which nothing is kept but moments."""

import math

import torch
from torch import Tensor

from ...helpers.trouble import Note
from ...kernels.finish import finished
from ...kernels.interface import Finish, Moments, NoiseKey
from ..caller import Caller
from ..memory import Tile, shrinking
from ..midpoint import gaussian_bias
from ..partners.pilot import PILOT_BYTES_PER_CELL, Structure, candidates_among, pilot_size
from ..plan import Plan, make_plan
from ..precision import full_precision
from ..runner import Runner
from ..settings import Settings
from . import control as controls
from .base import Estimator, Task
from .partner_control import PartnerControl, Sharing, regression_sample

# The partners' slopes are fitted to this many of an anchor's trajectories, which are held until then.
_FITTED = 256
_HARMFUL_BIAS, _BIAS_ANCHORS = 0.1, 2


def _plan(caller: Caller, settings: Settings, level: int) -> Plan:
    return make_plan(caller.schedule, level, settings.sampler, caller.prediction, settings.n_trajectories)


class Trajectories(Estimator):
    # sigma^2 H + I is the trajectories' covariance, in units of the noise that they started with.
    resolution = 1e-5

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        (count, dim), settings = task.rows.shape, task.settings
        # The full regression needs whole matrices, and is used only where they are small.
        self.pairs = None if settings.control == "regression" else task.pairs
        self._plans = {level: _plan(task.caller, settings, level) for level in settings.levels}
        self._fitted = min(settings.n_trajectories, _FITTED) * (settings.control == "diagonal")
        if self._fitted and task.links is None:
            self.pilot_anchors = pilot_size(count, dim, self._fitted)
        self._biased_levels: list[int] = []

        visited = {level for plan in self._plans.values() for level in plan.model_levels}
        calls = count * sum(map(self.calls_per_point, settings.levels))
        self._runner = Runner(task.caller, task.backend, task.rows, settings.levels, visited, calls)
        steps = max(len(plan.steps) for plan in self._plans.values())
        native_finish = task.folding and task.backend.name != "reference" and self.pairs is None
        arrays = {"none": 1, "diagonal": 4, "regression": 7}[settings.control] + (0 if native_finish else 7)
        vectors = (
            24 if settings.control == "none" else 24 + 3 * steps + 2 * controls.PROBES + 3 * self._fitted
        )
        footprint, spare = self._fit_in_memory(
            fixed=(8 + PILOT_BYTES_PER_CELL) * self.pilot_anchors * self._fitted * dim
            + Sharing.bytes_for(self.pairs) * bool(self._fitted),
            per_anchor=8 * (arrays * math.prod(self.entries) + vectors * dim),
            per_row=self._runner.row_bytes + 12 * dim * bool(self._fitted),
        )
        whole = Tile(count, settings.n_trajectories)
        self.tile = self._runner.tile(footprint, spare, whole, steps)
        self.why_not_fused = self._runner.why_not_fused

    def calls_per_point(self, level: int) -> int:
        settings = self.task.settings
        probes = controls.PROBES * (settings.control != "none")
        return settings.n_trajectories * len(self._plans[level].model_levels) + probes

    @staticmethod
    def rounding_error(caller: Caller, settings: Settings, level: int, rounding: float) -> float:
        plan = _plan(caller, settings, level)
        added = sum((step.b * rounding) ** 2 for step in plan.steps)
        as_noise = math.sqrt(2 * added * plan.tweedie.control_variance / settings.n_trajectories)
        return plan.tweedie.scale * max(added, as_noise)

    def notes(self) -> list[Note]:
        if not self._biased_levels:
            return []
        cause = (
            "the data have directions with almost no spread, along which midpoint trajectories are far off, "
            f"at {len(self._biased_levels)} of the levels, up to level {max(self._biased_levels)}; the floor "
            "does not show this"
        )
        return [
            Note(
                cause, "use the default sampler with no n_trajectories, or scale the data to a spread near 1"
            )
        ]

    def prepare(self, level: int, points: Tensor) -> None:
        task, settings = self.task, self.task.settings
        self._plan, self._points = self._plans[level], points
        self._curvature = torch.zeros_like(points)
        if settings.control != "none" or settings.sampler == "midpoint":
            self._measure_curvature(
                len(points) if settings.control != "none" else min(len(points), _BIAS_ANCHORS)
            )
        self._known = points.new_zeros(2, self.pilot_anchors, self._fitted, points.shape[1])
        if not self._fitted:
            return
        if task.links is not None:
            structure = Structure.of_links(task.links, points.shape[1], self._fitted)
        else:
            anchors = slice(0, self.pilot_anchors)
            own = task.workers.share(anchors)
            for anchor in range(own.start, own.stop):
                one = slice(anchor, anchor + 1)
                self._known[:, one] = shrinking(self, lambda one=one: self._first_trajectories(one))  # type: ignore[misc]
            task.workers.add_up(self._known)
            with full_precision(points.device):
                sample = regression_sample(self._known[0], self._known[1], self._control_of(anchors)[1])
                candidates = candidates_among(self.pairs, points.shape[1])
                structure = Structure.learnt(task.backend, sample, candidates, False, task.meter.progress)
        self._sharing = Sharing(structure.partners, self.pairs)

    def finish(self, anchors: slice) -> Finish:
        task, plan, (count, dim) = self.task, self._plan, self._points[anchors].shape
        settings, tweedie, weights = task.settings, plan.tweedie, None
        moments = Moments.zeros(count, dim, settings.control, self._points.device, self.pairs)
        if settings.control != "none":
            weights, variance = self._control_of(anchors)
            tweedie = tweedie._replace(control_variance=variance)
        if self._fitted:
            is_known = anchors.stop <= self.pilot_anchors
            first = self._known[:, anchors] if is_known else self._first_trajectories(anchors)
            partners = PartnerControl(task.backend, self._sharing, first[0], first[1], variance)
            task.backend.accumulate(moments, first[0], partners.of(first[1]))
            del first
        while moments.count < settings.n_trajectories:
            x, control = self._chunk(anchors, moments.count, settings.n_trajectories, weights)
            if control is not None and self._fitted:
                control = partners.of(control)
            elif control is not None:
                x -= control
            task.backend.accumulate(moments, x, control)
            del x, control
        return partners.finished(moments, tweedie) if self._fitted else finished(moments, tweedie)

    def _control_of(self, anchors: slice) -> tuple[Tensor, Tensor]:
        """The control's weights at each step, (steps, A, D), and its variance, (A, D)."""
        weights = controls.control_weights(self._plan, self.task.caller.schedule, self._curvature[anchors])
        return weights, controls.control_variance(self._plan, weights)

    def _chunk(
        self, anchors: slice, first: int, end: int, weights: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """A tile's worth of the trajectories from number `first` on."""
        plan, points, size = self._plan, self._points[anchors], min(self.tile.trajectories, end - first)
        key = NoiseKey(self.task.settings.seed, plan.level, 0, anchors.start, first)
        ends = self._runner.trajectories(
            plan.steps, plan.model_levels, points, size, key, weights is not None, weights
        )
        self.task.meter.advance(len(points) * size * len(plan.model_levels))
        return ends

    def _first_trajectories(self, anchors: slice) -> Tensor:
        """(2, A, K, D): the ends that the slopes are fitted to, and their controls."""
        weights = self._control_of(anchors)[0]
        result = weights.new_empty(2, weights.shape[1], self._fitted, weights.shape[2])
        for first in range(0, self._fitted, self.tile.trajectories):
            for whole, part in zip(result, self._chunk(anchors, first, self._fitted, weights), strict=True):
                assert part is not None
                whole[:, first : first + self.tile.trajectories] = part
        return result

    def _measure_curvature(self, count: int) -> None:
        """Of the first `count` anchors. Each has its own probe, keyed like its trajectories."""
        task, plan, schedule = self.task, self._plan, self.task.caller.schedule
        own, sums = task.workers.share(slice(0, count)), self._points.new_zeros(2, dtype=torch.float64)
        steps, level = (
            controls.probe_steps(plan, schedule, task.caller.prediction),
            controls.probed_level(plan, schedule),
        )

        def probed(first: int) -> int:
            rows = math.prod(self.tile)
            anchors = slice(first, min(first + max(rows // controls.PROBES, 1), own.stop))
            points, size, parts = self._points[anchors], min(rows, controls.PROBES), []
            for probe in range(0, controls.PROBES, size):
                key = NoiseKey(task.settings.seed, plan.level, controls.PROBE_STEP, first, probe)
                parts.append(
                    self._runner.trajectories(
                        steps, [level], points, min(size, controls.PROBES - probe), key, True
                    )
                )
            scores, offsets = (torch.cat(part, dim=1) for part in zip(*parts, strict=True))
            self._curvature[anchors] = controls.curvatures(scores, offsets)
            if task.settings.sampler == "midpoint":
                sums.add_(controls.spectrum_sums(scores, offsets))
            task.meter.advance(len(points) * controls.PROBES)
            return anchors.stop

        first = own.start
        while first < own.stop:
            first = shrinking(self, lambda first=first: probed(first))  # type: ignore[misc]
        task.workers.add_up(self._curvature)
        if task.settings.sampler == "midpoint":
            squares, total = task.workers.add_up(sums).tolist()
            # The curvature of the directions that make up most of the Hessian, as a variance of the data.
            thinnest = max(abs(total) / squares - schedule.variance[level], 0.0) if squares > 0 else math.inf
            visited = schedule.variance[list(plan.model_levels)]
            if gaussian_bias(thinnest, schedule.variance[plan.level], visited, plan.weights) > _HARMFUL_BIAS:
                self._biased_levels.append(plan.level)
