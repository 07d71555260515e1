"""Ancestral sampling, to see what a model has learnt."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..helpers.checks import check_integer, check_seed, is_finite
from ..helpers.progress import progress_bar
from ..kernels.interface import NoiseKey, Step
from ..kernels.registry import get_backend
from ..schedule import Schedule
from .caller import Caller, Model
from .plan import make_plan

# Below this sigma / mu, the top level is too far from the pure noise that sampling starts with.
_MIN_TOP_NOISE = 5.0


def sample(
    model: Model,
    n: int,
    *,
    shape: Sequence[int] | None = None,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    seed: int = 0,
    batch_size: int = 256,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Draw rows from a model with DDPM steps, one for each level, and no clipping.

    Parameters
    ----------
    model : callable
        ``model(x, t)``, trained on every level. The default table models are not, and are refused.
    n : int
    shape : sequence of int, optional
        The shape of one row. By default ``model.shape``, which the built-in models have.
    schedule, prediction, seed, progress
        As for `hessian_stats`.
    batch_size : int
        Rows in a call of the model. It changes the result by rounding only.
    device : str or torch.device, optional
        For a model that shows no weights. Any other runs on the device of its weights.

    Returns
    -------
    float32 tensor of shape (n, *shape)
    """
    n, batch_size = check_integer("n", n, 1, 2**32), check_integer("batch_size", batch_size, 1)
    seed = check_seed(seed)
    shape = getattr(model, "shape", None) if shape is None else shape
    if not isinstance(shape, Sequence) or not shape:
        raise TypeError(f"shape must be the shape of one row, such as (20,) or (1, 28, 28), not {shape!r}")
    shape = tuple(check_integer("a length in shape", length, 1) for length in shape)
    caller = Caller(model, torch.empty(n, 0, device=device), shape, schedule, prediction)
    schedule = caller.schedule
    # A last level with mu = 0 has no score. The one before it is noise in all but name.
    top = int(np.isfinite(schedule.variance).sum()) - 1
    if top < 1 or schedule.variance[top] < _MIN_TOP_NOISE**2:
        raise ValueError(
            f"sampling starts from pure noise, so it needs levels up to sigma / mu = {_MIN_TOP_NOISE:g} "
            f"or more, which {schedule} lacks"
        )
    if (trained := caller.traits.highest_trained_level) is not None and trained < top:
        raise ValueError(
            f"this model was trained on low noise levels only, up to {trained}, which is enough for Hessians "
            "but not for samples: train one on every level, as model='paper' does"
        )
    plan = make_plan(schedule, top, "ddpm", caller.prediction)
    start = Step(0.0, 0.0, math.hypot(schedule.mu[top], schedule.sigma[top]))
    kernels = get_backend("auto", caller.device)

    rows = torch.zeros(n, math.prod(shape), dtype=torch.float32, device=caller.device)
    with caller.evaluating(), progress_bar(progress, n * (top + 1), "Drawing samples", " calls") as bar:
        for first in range(0, n, batch_size):
            x, key = rows[first : first + batch_size], NoiseKey(seed, top, 0, 0, first)
            kernels.step(x[None], None, None, start, key)
            own = torch.arange(first, first + len(x), device=x.device)
            for number, (level, step) in enumerate(zip(plan.model_levels, plan.steps[1:], strict=True), 1):
                kernels.step(x[None], caller(x, level, own), None, step, key._replace(step=number))
                bar.update(len(x))
            if not is_finite(x):
                raise FloatingPointError(
                    "the samples reached NaN or infinity: check that the model is trained on every level, "
                    "and that schedule and prediction are its own"
                )
    return rows.view(n, *shape)
