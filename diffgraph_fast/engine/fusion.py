"""Decides whether a model's trajectories may run entirely in C++."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from ..kernels.cpu import CpuBackend, FusedModel
from ..kernels.interface import Backend, NoiseKey, Step
from .caller import Caller
from .plan import score_coefficients
from .tracing.shadows import UntraceableError
from .tracing.tracer import traced

_TOLERANCE, _ROUNDING = 1e-3, 1e-5
_COPY_OUTPUT = (Step(1.0, 0.0, 0.0), Step(0.0, 1.0, 0.0))
# Two sizes of batch, to show a model that counts its rows.
_TRACED_ROWS, _CHECKED_ROWS = 3, 7


def fuse(caller: Caller, backend: Backend, points: Tensor, levels: Iterable[int]) -> FusedModel | str:
    """The native form of a model at these `levels`, or why there is none. `points` are real rows."""
    if not isinstance(backend, CpuBackend):
        return f"the {backend.name} backend runs no models"
    if caller.dtype != torch.float32:
        return f"it computes in {caller.dtype}, and the kernels in float32"
    fused, generator = FusedModel(backend), torch.Generator("cpu").manual_seed(0)
    which = torch.arange(_CHECKED_ROWS, device=points.device) % len(points)
    noise = torch.randn(
        _CHECKED_ROWS, points.shape[1], generator=generator, dtype=points.dtype, device=points.device
    )
    for number, level in enumerate(sorted(set(levels), reverse=True)):
        mu, sigma = float(caller.schedule.mu[level]), float(caller.schedule.sigma[level])
        rows = torch.add(sigma * noise, points[which], alpha=mu)
        try:
            program, expected = traced(
                partial(caller, level=level, anchors=which[:_TRACED_ROWS]), rows[:_TRACED_ROWS]
            )
        except UntraceableError as error:
            return str(error)
        if caller.has_own_conditions:
            return "each anchor has its own condition"
        fused.add(level, program)
        if number == 0:
            expected = caller(rows, level, which)
        rows = rows[: len(expected)]
        actual = torch.empty_like(rows)[:, None]
        fused.run(actual, None, rows, _COPY_OUTPUT, [level], NoiseKey(0, level, 0))
        # Judged as a score, of which a denoiser's output is a small difference.
        p, q = score_coefficients(caller.prediction, mu, sigma)
        allowed = _TOLERANCE * (p / q * rows + expected).norm() + _ROUNDING * expected.norm() if q else 0.0
        if not (actual[:, 0] - expected).norm() <= allowed:
            return f"its traced form gives another output at level {level}"
    return fused
