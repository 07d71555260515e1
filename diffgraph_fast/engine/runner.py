"""Runs a table of steps from noisy points: inside the kernels if the model fuses, or around its calls."""

import math
from collections.abc import Collection, Sequence
from functools import partial

import torch
from torch import Tensor

from ..kernels.interface import Backend, FusedModel, NoiseKey, Step
from .activations import activation_bytes
from .caller import Caller
from .fusion import fuse
from .memory import Footprint, Tile, choose_tile

# Above this a point is mostly noise, which its trajectories must cancel, so it cannot be kept apart.
_MAX_VARIANCE_APART = 1e4
# The reference's Philox works in int64 and float64, and the GPU backends keep partial sums.
_SCRATCH_BYTES_PER_ELEMENT = {"reference": 48, "triton": 6, "cuda": 6}


class Runner:
    """For a job of about `calls` model calls, from points at `starts`, that call the model at `visited`."""

    def __init__(
        self,
        caller: Caller,
        backend: Backend,
        points: Tensor,
        starts: Sequence[int],
        visited: Collection[int],
        calls: int,
    ) -> None:
        self._caller, self._backend, self._device = caller, backend, points.device
        activations = activation_bytes(partial(caller, level=starts[0]), points[0])
        fused: FusedModel | str = "a level is almost pure noise"
        if caller.schedule.variance[max(starts)] <= _MAX_VARIANCE_APART:
            fused = fuse(caller, backend, points, visited, calls, activations)
        self._fused = None if isinstance(fused, str) else fused
        self.why_not_fused = fused if isinstance(fused, str) else None
        dim = points.shape[1]
        self.row_bytes = dim * (8 + _SCRATCH_BYTES_PER_ELEMENT.get(backend.name, 0))
        in_pytorch = 0
        if self._fused is None or self._fused.fewest_rows > 1:
            in_pytorch = 4 * dim + activations
        self.row_bytes += max(in_pytorch, self._fused.row_bytes if self._fused else 0)

    def tile(self, footprint: Footprint, spare: int, whole: Tile, steps: int) -> Tile:
        """The part of `whole` to run at once, for trajectories of so many `steps`."""
        if fused := self._fused:
            tile = choose_tile(footprint, spare, whole, self._device, fused.most_rows(steps), fused.busy_rows)
            if math.prod(tile) >= min(fused.fewest_rows, whole.trajectories):
                return tile
            self._fused, self.why_not_fused = (
                None,
                f"the memory limit is too low for {fused.fewest_rows} rows at once",
            )
        return choose_tile(footprint, spare, whole, self._device)

    def _fused_for(self, rows: int) -> FusedModel | None:
        return self._fused if self._fused and rows >= self._fused.fewest_rows else None

    def trajectories(
        self,
        steps: Sequence[Step],
        levels: Sequence[int],
        points: Tensor,
        size: int,
        key: NoiseKey,
        controlled: bool,
        weights: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """The ends of `size` trajectories from each point, (A, size, D), less a constant, and their controls.

        The point's own share of x, which only ever gets scaled, is kept apart. Added to float32 noise, it
        would round away the signal of data that are wide or far from zero.
        """
        shape, fused = (len(points), size, points.shape[1]), self._fused_for(size)
        new = points.new_empty if fused else points.new_zeros
        x, control = new(shape), new(shape) if controlled else None
        if fused:
            fused.run(x, control, points, steps, levels, key, weights)
            return x, control
        if self._caller.schedule.variance[key.level] > _MAX_VARIANCE_APART:
            x, points = x.add_(points[:, None]), torch.zeros_like(points)
        self._step_around_calls(x, control, points, steps, levels, key, weights)
        return x, control

    def probes(self, offsets: Tensor, points: Tensor, first_anchor: int, level: int, step: Step) -> Tensor:
        """A trajectory of one `step` from each point plus each of its `offsets`, (A, S, D), in place."""
        steps, key = (Step(1.0, 0.0, 0.0), step), NoiseKey(0, level, 0, first_anchor)
        if fused := self._fused_for(offsets.shape[0] * offsets.shape[1]):
            fused.run(offsets, None, points, steps, [level], key, displaced=True)
        else:
            self._step_around_calls(offsets, None, points, steps, [level], key, None)
        return offsets

    def _step_around_calls(
        self,
        x: Tensor,
        control: Tensor | None,
        points: Tensor,
        steps: Sequence[Step],
        levels: Sequence[int],
        key: NoiseKey,
        weights: Tensor | None,
    ) -> None:
        share = 1.0
        for number, step in enumerate(steps):
            output = (
                self._caller.around(points, key.first_anchor, share, x, levels[number - 1])
                if number
                else None
            )
            own = None if weights is None else weights[number]
            self._backend.step(x, output, control, step, key._replace(step=key.step + number), own)
            share *= step.a
            del output
