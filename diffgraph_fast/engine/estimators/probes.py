"""The Hessian from probes: trajectories of one step, which offset a point a little and see the score move."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.interface import Finish, NoiseKey, Step
from ..accuracy import Squares
from ..caller import Caller
from ..colouring import Layout
from ..diagonal import Diagonal
from ..directions import SPARE_COLUMNS, Directions, basis_size
from ..memory import Tile, shrinking
from ..partners.pilot import PILOT_BYTES_PER_CELL, Structure, candidates_among, pilot_size
from ..partners.regression import distinct_pairs
from ..plan import score_coefficients
from ..precision import full_precision
from ..runner import Runner
from ..settings import Settings
from .base import Estimator, Task
from .jacobians import Jacobians, Listed, centred
from .width import LADDER_CALLS, Width, measured_width

# The most probes of an anchor that are held at once.
_BLOCK = 256
_ANCHORS_PER_LADDER, _MOST_LADDERS = 8, 8
# Nystrom's estimate is unbiased for independent probes, so it wins a close call. Coloured ones bias it.
_HANDICAP, _COLOURED_HANDICAP = 0.75, 1.5
# A step number whose noise nothing else uses.
_DIRECTION_STEP = 0xFFFA
# The error at which an exact answer is worth twice the calls, and the same as a share of a tolerance.
_EXACT_ERROR, _SHARE_OF_TOLERANCE = 2e-4, 0.2


class Pilot(NamedTuple):
    """What a level's first anchors have shown."""

    width: Width
    structure: Structure | None  # None if all the directions will be probed
    responses: Tensor  # (pilot anchors, D, K)


class Probes(Estimator):
    def __init__(self, task: Task, screens_all_pairs: bool = False) -> None:
        super().__init__(task)
        (count, dim), settings = task.rows.shape, task.settings
        self._screens_all_pairs, self._size = screens_all_pairs, basis_size(dim)
        self._count = min(settings.n_trajectories, self._size)
        self._block = min(self._count, _BLOCK)
        self._ladders = min(max(count // _ANCHORS_PER_LADDER, 1), _MOST_LADDERS)
        self.is_exact, self._layout = self._count == self._size, None
        if task.wants_variances and len(task.caller.shape) > 1 and not self.is_exact:
            self._layout = Layout.of(task.caller.shape, self._block, SPARE_COLUMNS)
            self._size = len(self._layout.frequencies)
        self.shrinks = not task.folding
        if not self.is_exact and task.links is None:
            self.pilot_anchors = pilot_size(count, dim, self._block)
        # Pilots that have been run ahead of their levels.
        self._pilots_ahead: dict[int, Pilot] = {}

        calls = count * len(settings.levels) * self._count
        self._runner = Runner(task.caller, task.backend, task.rows, settings.levels, settings.levels, calls)
        cells = (dim + SPARE_COLUMNS) * self._block
        footprint, spare = self._fit_in_memory(
            fixed=((12 + PILOT_BYTES_PER_CELL) * self.pilot_anchors + 16) * cells + 40 * task.rows.numel(),
            per_anchor=(32 if task.folding and self.pairs is None else 64) * math.prod(self.entries)
            + (40 + 32 * task.wants_variances) * cells,
            per_row=self._runner.row_bytes,
        )
        # Each anchor stops by itself once it meets a tolerance.
        whole = Tile(count if settings.tolerance is None or self.is_exact else 1, self._block)
        self.tile = self._runner.tile(footprint, spare, whole, 2)
        self.why_not_fused = self._runner.why_not_fused

    def calls_per_point(self, level: int) -> int:
        return self._count + math.ceil(LADDER_CALLS * self._ladders / len(self.task.rows))

    @staticmethod
    def rounding_error(caller: Caller, settings: Settings, level: int, rounding: float) -> float:
        sigma = float(caller.schedule.sigma[level])
        q = score_coefficients(caller.prediction, float(caller.schedule.mu[level]), sigma)[1]
        count = min(settings.n_trajectories, basis_size(math.prod(caller.shape)))
        # Few scores are still linear over offsets much wider than the noise.
        return abs(q) * rounding / (sigma * math.sqrt(2 * count))

    def kept_error(self) -> float:
        # Shrinking leaves 2 K / N of it if all rows are alike, and up to half as much again on U-Nets.
        return min(3 * self._count / self._size, 1.0) if self.pairs is None else 1.0

    def prepare(self, level: int, points: Tensor) -> None:
        schedule = self.task.caller.schedule
        self._level, self._points, self._sigma = level, points, float(schedule.sigma[level])
        self._score = score_coefficients(self.task.caller.prediction, float(schedule.mu[level]), self._sigma)
        self._directions = Directions(
            self.task.settings.seed, level, len(points), points.shape[1], points.device, self._layout
        )
        self._pilot: Pilot = (
            self._pilots_ahead.pop(level) if level in self._pilots_ahead else self._run_pilot()
        )
        self._listed = None if self.pairs is None else Listed.of(self.pairs, self._pilot.structure)
        self.relative_bias = self._pilot.width.error

    def notable_pairs(self, level: int, points: Tensor) -> Tensor:
        """(P, 2), from this level's pilot, which is kept for `adopt_pilots`."""
        self.prepare(level, points)
        self._pilots_ahead[level] = self._pilot
        assert self._pilot.structure is not None
        return self._pilot.structure.notable_pairs

    def adopt_pilots(self, other: "Probes") -> None:
        """Use the pilots that `other` has run on the same anchors, if they have the same probes."""
        if other._count == self._count:
            self._pilots_ahead = other._pilots_ahead

    def finish(self, anchors: slice) -> Finish:
        return self._finished(anchors, *self._first_block(anchors))

    def diagonal(self, anchors: slice) -> Diagonal:
        """The regression suits a sparse Hessian, and Nystrom's method a fast-decaying spectrum."""
        (design, responses), structure = self._first_block(anchors), self._pilot.structure
        has_factors = bool(structure and structure.has_factors)
        if self.is_exact:
            return Diagonal.of(self._finished(anchors, design, responses), self._sigma)
        low_rank = Diagonal.by_nystrom(design[:, :-SPARE_COLUMNS], responses, self._sigma)
        if float(low_rank.relative_errors().max()) <= (self.task.settings.tolerance or 0):
            return low_rank
        sparse = Diagonal.of(self._finished(anchors, design, responses), self._sigma, has_factors)
        return sparse.or_better(low_rank, _HANDICAP if self._layout is None else _COLOURED_HANDICAP)

    def _first_block(self, anchors: slice) -> tuple[Tensor, Tensor]:
        """The first probes' directions and responses, which the pilot has for its own anchors."""
        design, (width, _, known) = self._directions.of(anchors, slice(0, self._block)), self._pilot
        return design, known[anchors] if anchors.stop <= len(known) else self._responses(
            design, anchors.start, width
        )

    def _finished(self, anchors: slice, design: Tensor, responses: Tensor) -> Finish:
        task, (width, structure, _) = self.task, self._pilot
        with full_precision(design.device):
            jacobians = Jacobians(task.backend, structure, self._listed, design, responses, self._size)
        while jacobians.count < (end := self._next_end(jacobians)):
            design = self._directions.of(anchors, slice(jacobians.count, end))
            responses = self._responses(design, anchors.start, width)
            with full_precision(design.device):
                jacobians.add(design, responses)
        with full_precision(design.device):
            return jacobians.finish(self.shrinks)

    def release_pilot(self) -> None:
        """Frees the memory that only `finish` needs."""
        self._pilot, self._listed = Pilot(self._pilot.width, None, self._points[:0]), None

    def scores(self) -> Tensor:
        """(A, D), at the points themselves."""
        p, q = self._score
        outputs = self._stepped(torch.zeros_like(self._points)[:, None], 0, Step(0.0, 1.0, 0.0), 1.0)[:, 0]
        return p * self._points + q * outputs

    def random_directions(self, anchor: int, count: int) -> Tensor:
        """(count, D), standard normal."""
        rows = self._points.new_zeros(1, count, self._points.shape[1])
        key = NoiseKey(self.task.settings.seed, self._level, _DIRECTION_STEP, anchor)
        self.task.backend.step(rows, None, None, Step(0.0, 0.0, 1.0), key)
        return rows[0]

    def products_at(self, anchor: int) -> Callable[[Tensor], Tensor]:
        """The function that multiplies rows of unit length, (b, D), by one point's Jacobian."""
        (p, q), width, dim = self._score, self._pilot.width, self._points.shape[1]
        # The width was measured for probes, whose length is sqrt(D).
        size = width.size * self._sigma * math.sqrt(dim)
        step = Step(p / size, q / size, 0.0)
        centre = self._stepped(self._points.new_zeros(1, 1, dim), anchor, step, size)[0]
        return lambda rows: self._stepped(rows[None], anchor, step, size)[0] - centre

    def _next_end(self, jacobians: Jacobians) -> int:
        """How many probes there should be after the next block."""
        tolerance, count = self.task.settings.tolerance, jacobians.count
        if count < self._count or tolerance is None or count == self._size:
            return max(min(count + self._block, self._count), count)
        with full_precision(self._points.device):
            finish = jacobians.finish(shrunk=False)
        if self.task.wants_variances:
            error = float(Diagonal.of(finish, self._sigma).relative_errors().max())
        else:
            error = Squares.of_finish(finish).relative_error()
        return min(count + self._block, self._size) if error > tolerance else count

    def _run_pilot(self) -> Pilot:
        task, dim, width = self.task, self._points.shape[1], self._width()
        responses = self._points.new_zeros(self.pilot_anchors, dim, self._block)
        if not self.pilot_anchors:
            structure = (
                None
                if self.is_exact or task.links is None
                else Structure.of_links(task.links, dim, self._block)
            )
            return Pilot(width, structure, responses)
        design = self._directions.of(slice(0, self.pilot_anchors), slice(0, self._block))
        own = task.workers.share(slice(0, self.pilot_anchors))
        responses[own] = self._responses(design[own], own.start, width)
        task.workers.add_up(responses)
        sample, candidates = (
            centred(design, responses),
            self._candidates(dim),
        )
        del design
        with full_precision(responses.device):
            structure = Structure.learnt(task.backend, sample, candidates, True, task.meter.progress)
        return Pilot(width, structure, responses)

    def _candidates(self, dim: int) -> Tensor | None:
        """The pairs in which partners are sought. A search of all pairs would confuse those of one colour."""
        if self._layout is not None and self.pairs is not None:
            return distinct_pairs(self.pairs, dim)
        return None if self._screens_all_pairs else candidates_among(self.pairs, dim)

    def _width(self) -> Width:
        tolerance, (p, q) = self.task.settings.tolerance, self._score
        wanted = _EXACT_ERROR if 2 * self._size <= self.task.settings.n_trajectories else math.inf
        if tolerance is not None:
            wanted = min(wanted, _SHARE_OF_TOLERANCE * tolerance)
        ladders, dim = slice(0, self._ladders), self._points.shape[1]
        direction = self._directions.of(ladders, slice(0, self._block))[:, :dim, 0]

        def outputs_at(offsets: Tensor) -> Tensor:
            own, outputs = self.task.workers.share(ladders), torch.zeros_like(offsets)
            outputs[own] = self._stepped(offsets[own], own.start, Step(0.0, 1.0, 0.0), 1.0)
            return self.task.workers.add_up(outputs)

        return measured_width(outputs_at, direction, self._sigma, p / q, wanted)

    def _responses(self, design: Tensor, first_anchor: int, width: Width) -> Tensor:
        """(A, D, K): the Jacobian times each direction, plus a constant."""
        (p, q), size = self._score, width.size * self._sigma
        directions, step = design[:, :-SPARE_COLUMNS].mT, Step(p / size, q / size, 0.0)
        responses = self._stepped(directions, first_anchor, step, size)
        if width.central:
            responses.sub_(self._stepped(directions, first_anchor, step, -size)).div_(2)
        return responses.mT.contiguous()

    def _stepped(self, directions: Tensor, first_anchor: int, step: Step, size: float) -> Tensor:
        """The `step` from each point plus `size` times each of its `directions`, (A, K, D)."""
        result, (anchors, probes, _), done = directions.new_empty(directions.shape), directions.shape, 0

        def next_tile() -> int:
            first, probe = divmod(done, probes)
            whole_anchors = probe == 0 and probes <= self.tile.trajectories
            rows = slice(first, min(first + (self.tile.anchors if whole_anchors else 1), anchors))
            place = rows, slice(probe, probe + self.tile.trajectories)
            offsets = torch.mul(directions[place], size, out=result[place])
            self._runner.probes(
                offsets, self._points[first_anchor:][rows], first_anchor + first, self._level, step
            )
            return offsets.shape[0] * offsets.shape[1]

        while done < anchors * probes:
            calls = shrinking(self, next_tile)
            self.task.meter.advance(calls)
            done += calls
        return result
