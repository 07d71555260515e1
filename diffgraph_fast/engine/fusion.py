"""Decides whether a model's trajectories may run inside the kernels."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from ..kernels.interface import Backend, FusedModel, NoiseKey, Step
from .activations import uncompiled
from .caller import Caller
from .plan import score_coefficients
from .tracing.shadows import UntraceableError
from .tracing.tracer import traced

_TOLERANCE, _ROUNDING = 1e-3, 1e-5
_COPY_OUTPUT = (Step(1.0, 0.0, 0.0), Step(0.0, 1.0, 0.0))
# The two batches differ in size, which shows a model that counts its rows.
_FEWEST_TRACED, _MOST_TRACED, _CHECKED_ROWS = 5, 32, 4


def fuse(caller: Caller, backend: Backend, points: Tensor, levels: Iterable[int]) -> FusedModel | str:
    """The native form of a model at these `levels`, or why there is none. `points` are real rows."""
    if (fused := backend.fused_model(points.device)) is None:
        return f"the {backend.name} backend runs no models"
    if caller.dtype != torch.float32:
        return f"it computes in {caller.dtype}, and the kernels in float32"
    fusion, levels = _Fusion(caller, fused, points), sorted(set(levels), reverse=True)
    # Outside the tracer, a faulty model gets a plain error, and a lazy one makes its weights.
    with uncompiled():
        caller(points[:2], levels[0])
    if caller.has_own_conditions:
        return "each anchor has its own condition"
    try:
        for first in range(0, len(levels), _MOST_TRACED):
            some = levels[first : first + _MOST_TRACED]
            # One trace serves many levels, unless the model takes a whole batch to be at one.
            if (
                not fusion.add(some)
                and (failed := next((level for level in some if not fusion.add([level])), None)) is not None
            ):
                return f"its traced form gives another output at level {failed}"
    except UntraceableError as error:
        return str(error)
    return fused


class _Fusion:
    def __init__(self, caller: Caller, fused: FusedModel, points: Tensor) -> None:
        self.caller, self.fused = caller, fused
        self._points = points[torch.arange(_MOST_TRACED, device=points.device) % len(points)]
        # A kernel's functions are most likely to differ from torch's at the job's extreme rows.
        norms = points.norm(dim=1)
        extremes = norms.argmax(), norms.argmin(), points.amax(dim=1).argmax(), points.amin(dim=1).argmin()
        self._checked = points[torch.stack(extremes)]
        self._noise = torch.randn(
            self._points.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu"
        ).to(points)

    def add(self, levels: list[int]) -> bool:
        """Trace these levels as one batch, and say whether each agrees with the model."""
        padded = levels + levels[-1:] * (_FEWEST_TRACED - len(levels))
        try:
            program = traced(
                partial(self.caller, level=self._points.new_tensor(padded, dtype=torch.long)),
                self._points[: len(padded)],
            )
        except UntraceableError:
            raise
        except Exception:  # whatever a model raises at a batch of several levels
            if len(levels) == 1:
                raise
            return False
        with torch.autocast(self._points.device.type, enabled=False):
            self.fused.add(program, levels)
        return all(map(self._agrees, levels))

    def _agrees(self, level: int) -> bool:
        caller = self.caller
        mu, sigma = float(caller.schedule.mu[level]), float(caller.schedule.sigma[level])
        rows = torch.add(sigma * self._noise[-_CHECKED_ROWS:], self._checked, alpha=mu)
        with uncompiled():
            expected, actual = caller(rows, level), torch.empty_like(rows)[:, None]
        try:
            self.fused.run(actual, None, rows, _COPY_OUTPUT, [level], NoiseKey(0, level, 0))
        except Exception as error:  # compilers and drivers raise types of their own
            raise UntraceableError(f"its kernel raised {type(error).__name__}: {error}") from error
        # Judged as a score, of which a denoiser's output is a small difference.
        p, q = score_coefficients(caller.prediction, mu, sigma)
        allowed = _TOLERANCE * (p / q * rows + expected).norm(dim=1) + _ROUNDING * expected.norm(dim=1)
        # Each row is judged by itself, or by the typical row if its own output is next to nothing.
        return bool(
            ((actual[:, 0] - expected).norm(dim=1) <= allowed.maximum(allowed.sort().values[1])).all()
        )
