"""Weights the control variate so that it follows each coordinate of each anchor's trajectories.

Early noise is damped by every later step: hardly at all where the data are wide, and wholly where they are
still. Any weights leave the estimate consistent, so they can come from a rough probe of the curvature.
"""

import math

import torch
from torch import Tensor

from ...kernels.interface import Step
from ...schedule import Schedule
from ..plan import Plan, score_coefficients

PROBES = 32
# The number of the probe's first step, whose noise no trajectory uses.
PROBE_STEP = 0xFFFD
_LEAST_LAST_FACTOR = 1e-3


def probed_level(plan: Plan, schedule: Schedule) -> int:
    """The middle one of the visited levels at which the noise does not hide the data."""
    low = [level for level in plan.model_levels if schedule.variance[level] <= 1] or plan.model_levels[-1:]
    return low[(len(low) - 1) // 2]


def probe_steps(plan: Plan, schedule: Schedule, prediction: str) -> tuple[Step, Step]:
    """Two steps that leave offsets from a point in the control, and the score at them in x."""
    probed = probed_level(plan, schedule)
    mu, sigma = float(schedule.mu[probed]), float(schedule.sigma[probed])
    # Where noise outweighs the data, the point shrinks as its trajectories will have by then.
    shrink = math.sqrt(max(schedule.variance[probed], 1) / max(schedule.variance[plan.level], 1))
    p, q = score_coefficients(prediction, mu, sigma)
    return Step(shrink * mu / float(schedule.mu[plan.level]), 0.0, sigma, sigma / mu), Step(
        mu * p, mu * q, 0.0
    )


def curvatures(scores: Tensor, offsets: Tensor) -> Tensor:
    """(A, D): -H_ii on the data's scale, from the probe's results, (A, PROBES, D)."""
    offsets = offsets - offsets.mean(dim=1, keepdim=True)
    return -((scores - scores[:, :1]) * offsets).sum(dim=1) / offsets.square().sum(dim=1)


def spectrum_sums(scores: Tensor, offsets: Tensor) -> Tensor:
    """In proportion to the sums of the squares of the eigenvalues of -H, and of the eigenvalues."""
    scores = scores - scores.mean(dim=1, keepdim=True)
    return torch.stack([scores.square().sum(), -(scores * offsets).sum()])


def control_weights(plan: Plan, schedule: Schedule, curvature: Tensor) -> Tensor:
    """(steps, A, D): how much of each step's noise would reach the end, on Gaussians of that `curvature`."""
    visited, probed = (
        schedule.variance[list(plan.model_levels)],
        schedule.variance[probed_level(plan, schedule)],
    )
    variances, pulls = curvature.new_tensor([visited.tolist(), plan.weights])[:, :, None, None]
    data_variance = (1 / curvature.clamp(min=1e-30) - probed).clamp_(min=0)
    factors = 1 - pulls / (data_variance + variances)
    # The last factor scales the whole control, which must not vanish.
    factors[-1].masked_fill_(factors[-1].abs() < _LEAST_LAST_FACTOR, _LEAST_LAST_FACTOR)
    return torch.cat([factors.flip(0).cumprod(0).flip(0), torch.ones_like(factors[:1])])


def control_variance(plan: Plan, weights: Tensor) -> Tensor:
    draws = torch.tensor([step.d for step in plan.steps], dtype=torch.float64, device=weights.device)
    return (weights * draws[:, None, None]).square_().sum(dim=0)
