"""The Hessian as the symmetrised Jacobian of the score, from one backward pass for each variable."""

import math

import torch
from torch import Tensor

from ...helpers.trouble import InputError, Note, warn
from ...kernels.interface import Finish
from ..activations import activation_bytes
from ..memory import Tile, choose_tile
from ..plan import score_coefficients
from .base import Estimator, Task

# A step, in units of the noise, and how far its difference may be from the gradient's.
_STEP, _MISMATCH = 0.05, 0.3


class Autograd(Estimator):
    """A tile's trajectories are copies of a point, one for each variable."""

    why_not_fused = "the autograd sampler runs in PyTorch"
    is_exact = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.caller, points = task.caller, task.rows
        count, self._dim = points.shape
        with torch.inference_mode(False), torch.enable_grad():
            per_row = 24 * self._dim + 2 * activation_bytes(
                lambda rows: self._forward(rows, task.settings.levels[0], None), points[0]
            )
        footprint, spare = self._fit_in_memory(0, 64 * math.prod(self.entries) + 64 * self._dim, per_row)
        # Points share the rows of a batch, since a copy costs another forward pass and a point does not.
        anchors = choose_tile(footprint, spare, Tile(count, 1), points.device).anchors
        spare -= (anchors - 1) * footprint.per_anchor
        rows = choose_tile(footprint, spare, Tile(1, anchors * self._dim), points.device).trajectories
        self.tile = Tile(anchors, max(rows // anchors, 1))
        self._compared = False

    def calls_per_point(self, level: int) -> int:
        return self._dim

    def prepare(self, level: int, points: Tensor) -> None:
        self._level, self._points = level, points

    def finish(self, anchors: slice) -> Finish:
        with torch.inference_mode(False), torch.enable_grad():
            return self._finish(self._points[anchors], self._level, anchors.start)

    def _forward(self, rows: Tensor, level: int, anchors: Tensor | None) -> tuple[Tensor, Tensor]:
        x = rows.clone().requires_grad_()
        try:
            output = self.caller.differentiable(x, level, anchors)
        except RuntimeError as error:
            if "grad" not in str(error) and "nference" not in str(error):
                raise
            raise InputError(
                f"the model cannot be differentiated ({error})", "use the default sampler"
            ) from error
        if not output.requires_grad:
            raise InputError(
                "the model's output has no gradient in x",
                "take out its no_grad or detach, or use the default sampler",
            )
        return x, output

    def _finish(self, points: Tensor, level: int, first_anchor: int) -> Finish:
        (count, dim), copies, schedule = points.shape, self.tile.trajectories, self.caller.schedule
        anchors = torch.arange(first_anchor, first_anchor + count, device=points.device)
        x, output = self._forward(points.repeat_interleave(copies, dim=0), level, anchors)
        if not self._compared:
            self._compare(x, output, level, anchors)
        total = points.new_zeros(count, *self.entries, dtype=torch.float64)
        for first in range(0, dim, copies):
            picks = output.new_zeros(count, copies, dim)
            picks.diagonal(first, dim1=1, dim2=2).fill_(1)
            (rows,) = torch.autograd.grad(
                output, x, picks.flatten(0, 1), retain_graph=True, materialize_grads=True
            )
            rows = rows.view(count, copies, dim)[:, : dim - first]
            if self.pairs is None:
                total[:, first : first + copies] = rows
            else:
                for own, other in (self.pairs.T, self.pairs.T.flip(0)):
                    (here,) = ((own >= first) & (own < first + copies)).nonzero(as_tuple=True)
                    total[:, here] += rows[:, own[here] - first, other[here]]
            self.task.meter.advance(count * rows.shape[1])
        p, q = score_coefficients(
            self.caller.prediction, float(schedule.mu[level]), float(schedule.sigma[level])
        )
        terms = total.new_zeros(count, 4, dim)
        terms[:, 0], terms[:, 1] = 1, p
        return Finish(
            (total + total.mT).contiguous() if self.pairs is None else total,
            terms,
            q / 2,
            0.0,
            self.pairs,
        )

    def _compare(self, x: Tensor, output: Tensor, level: int, anchors: Tensor) -> None:
        """Warn if part of the model is hidden from autograd, which a finite difference still sees."""
        self._compared = True
        mu, sigma = (float(values[level]) for values in (self.caller.schedule.mu, self.caller.schedule.sigma))
        signs = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").sign().to(x)
        (gradient,) = torch.autograd.grad(
            output, x, signs.to(output), retain_graph=True, materialize_grads=True
        )
        with torch.no_grad():
            up, down = (self.caller(x + side * _STEP * sigma * signs, level, anchors) for side in (1, -1))
        p, q = score_coefficients(self.caller.prediction, mu, sigma)
        by_steps, by_autograd = (
            p + q * (change * signs).mean(dim=1) for change in ((up - down) / (2 * _STEP * sigma), gradient)
        )
        if (by_steps - by_autograd).abs().median() > _MISMATCH * by_steps.abs().median():
            cause = "the model's gradient is not its finite difference, so part of it is detached or rounded"
            warn(Note(cause, "use the default sampler, or float32"))
