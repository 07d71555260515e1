"""Decides whether a model's trajectories may run inside the kernels."""

import itertools
import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from ..kernels.interface import Backend, FusedModel, NoiseKey, Step
from .activations import activation_bytes, uncompiled
from .caller import Caller
from .plan import score_coefficients
from .tracing.codes import UntraceableError
from .tracing.tracer import traced

_TOLERANCE, _ROUNDING = 1e-3, 1e-5
_COPY_OUTPUT = (Step(1.0, 0.0, 0.0), Step(0.0, 1.0, 0.0))
# The traced batch is never as large as the checked one, which shows a model that counts its rows.
_FEWEST_TRACED, _MOST_TRACED, _CHECKED_ROWS = 2, 32, 4
_TRACED_BYTES, _MOST_TABLE_BYTES = 2**27, 2**28
# Of one row. Tracing takes several times as much, and each thread 16 or 32 times.
_MOST_ACTIVATION_BYTES = 2**27
# Tracing repays its cost after this many calls, and this many more for each level and each further condition.
_CALLS_WORTH_TRACING, _CALLS_PER_LEVEL, _CALLS_PER_CONDITION = 512, 256, 32
# A call of a model with activations above this size counts for several.
_COSTLY_BYTES, _COSTLY_CALLS = 2**20, 3

# A level, and the first anchor that has a condition.
Variant = tuple[int, int]


def fuse(
    caller: Caller,
    backend: Backend,
    points: Tensor,
    levels: Iterable[int],
    calls: float = math.inf,
    row_bytes: int | None = None,
) -> FusedModel | str:
    """The native form of a model at these `levels`, for a job of about `calls`, or why there is none.

    `points` are real rows, and `row_bytes` the model's `activation_bytes` if those are known.
    """
    levels = sorted(set(levels), reverse=True)
    if (fused := backend.fused_model(points.device)) is None:
        return f"the {backend.name} backend runs no models"
    if caller.dtype != torch.float32:
        return f"it computes in {caller.dtype}, and the kernels in float32"
    # Outside the tracer, a faulty model gets a plain error, and a lazy one makes its weights.
    if row_bytes is None:
        row_bytes = activation_bytes(partial(caller, level=levels[0]), points[0])
    calls = (
        math.inf if caller.traits.always_fuse else calls * (_COSTLY_CALLS if row_bytes > _COSTLY_BYTES else 1)
    )
    if (calls := calls - _CALLS_WORTH_TRACING - _CALLS_PER_LEVEL * len(levels)) < 0:
        return "the job is too small to repay tracing"
    if row_bytes > _MOST_ACTIVATION_BYTES:
        return "its activations are too large to trace"
    fused.conditions = caller.conditions()
    variants = list(itertools.product(levels, sorted(set(fused.conditions or [0]))))
    if len(variants) > len(levels) and not fused.takes_conditions:
        return f"each anchor has its own condition, which the {backend.name} backend leaves to PyTorch"
    if calls < _CALLS_PER_CONDITION * (len(variants) - len(levels)):
        return "the job is too small to repay tracing each anchor's condition"
    fusion, size = (
        _Fusion(caller, fused, points),
        min(max(_TRACED_BYTES // (row_bytes + 1), _FEWEST_TRACED), _MOST_TRACED),
    )
    try:
        for first in range(0, len(variants), size):
            some = variants[first : first + size]
            # One trace serves many levels, unless the model takes a whole batch to be at one.
            if not fusion.add(some):
                for level, own in itertools.groupby(some, lambda variant: variant[0]):
                    if not fusion.add(list(own)):
                        return f"its traced form gives another output at level {level}"
            if fused.table_bytes * len(variants) > _MOST_TABLE_BYTES * (first + len(some)):
                return "it has too many levels and conditions to hold a traced form of each"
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

    def add(self, variants: list[Variant]) -> bool:
        """Trace these as one batch, and say whether that agrees with the model at each of their levels."""
        padded = variants + variants[-1:] * (len(variants) < _FEWEST_TRACED or len(variants) == _CHECKED_ROWS)
        levels, anchors = self._points.new_tensor(padded, dtype=torch.long).T
        forward, checked = partial(self.caller, level=levels, anchors=anchors), dict(variants)
        try:
            program = traced(forward, self._points[: len(padded)], self.fused.kinds)
        except UntraceableError:
            raise
        except Exception:  # whatever a model raises at a batch of several levels
            if len(checked) == 1:
                raise
            return False
        with torch.autocast(self._points.device.type, enabled=False):
            self.fused.add(program, *zip(*variants, strict=True))
        return all(itertools.starmap(self._agrees, checked.items()))

    def _agrees(self, level: int, anchor: int) -> bool:
        caller = self.caller
        mu, sigma = float(caller.schedule.mu[level]), float(caller.schedule.sigma[level])
        rows = torch.add(sigma * self._noise[-_CHECKED_ROWS:], self._checked, alpha=mu)
        with uncompiled():
            expected, actual = (
                caller(rows, level, rows.new_tensor([anchor], dtype=torch.long)),
                rows[None].clone(),
            )
        try:
            key = NoiseKey(0, level, 0, anchor)
            self.fused.run(
                actual, None, torch.zeros_like(rows[:1]), _COPY_OUTPUT, [level], key, displaced=True
            )
        except Exception as error:  # compilers and drivers raise types of their own
            raise UntraceableError(f"its kernel raised {type(error).__name__}: {error}") from error
        # Judged as a score, of which a denoiser's output is a small difference.
        p, q = score_coefficients(caller.prediction, mu, sigma)
        allowed = _TOLERANCE * (p / q * rows + expected).norm(dim=1) + _ROUNDING * expected.norm(dim=1)
        # Each row is judged by itself, or by the typical row if its own output is next to nothing.
        return bool(((actual[0] - expected).norm(dim=1) <= allowed.maximum(allowed.sort().values[1])).all())
