"""How far a probe moves its point. A wide offset meets the score's curvature, and a narrow one its rounding.

Both errors are measured, on a ladder of widths along one direction at a few anchors: a rung's error shows in
how far its difference quotient is from those of the rungs beside it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_RATIO = 4.0
# In units of the noise. The outer two only judge their neighbours.
_LADDER = tuple(_RATIO**power for power in range(-6, 3))
LADDER_CALLS = 2 * len(_LADDER) + 1
WIDEST = _LADDER[-2]
# Errors below these are all as good, so the middle of their range is taken, which best suits other anchors.
_SMALL_ONE_SIDED, _SMALL_CENTRAL = 1e-3, 3e-5


class Width(NamedTuple):
    size: float  # in units of the noise
    error: float  # of one probe's response, relative to that response
    central: bool  # whether each probe is taken both ways, which doubles its calls


def measured_width(
    outputs_at: Callable[[Tensor], Tensor], direction: Tensor, sigma: float, own_slope: float, wanted: float
) -> Width:
    """Central differences are taken only if one-sided ones miss the `wanted` error, and they do far better.

    `outputs_at` turns offsets, (A, S, D), into the model's outputs. `direction` is (A, D), and the score is
    in proportion to ``own_slope x + output``.
    """
    ladder, rungs = direction.new_tensor(_LADDER) * sigma, len(_LADDER)
    steps = torch.cat([ladder, -ladder, ladder.new_zeros(1)])
    up, down, centre = outputs_at(steps[:, None] * direction[:, None]).double().split(rungs, dim=1)
    own = own_slope * direction[:, None].double()
    one_sided, central = (
        _best(change / ladder[:, None], own, order, min(small, wanted))
        for change, order, small in ((up - centre, 1, _SMALL_ONE_SIDED), ((up - down) / 2, 2, _SMALL_CENTRAL))
    )
    return central if one_sided.error > max(wanted, 2 * central.error) else one_sided


def _best(quotients: Tensor, own: Tensor, order: int, small: float) -> Width:
    """The curvature's error grows as the width to the power `order`, and that of rounding as its inverse."""

    def norms(values: Tensor) -> Tensor:
        return values.square().sum(dim=(0, 2)).sqrt().cpu()

    gaps = norms(quotients.diff(dim=1))
    errors = torch.hypot(gaps[1:] / (_RATIO**order - 1), gaps[:-1] / _RATIO)
    # Where the output does not move at all, the offset was rounded away.
    usable = (norms(quotients)[1:-1] > 0) & errors.isfinite()
    if not usable.any():
        return Width(WIDEST, 0.0, order == 2)
    errors = errors[usable] / norms(quotients + own)[1:-1][usable].median().clamp(min=1e-300)
    # A weighted mean, unlike the best rung, does not jump when rounding changes a little.
    weights = (-2 * (errors.square() + small**2).log()).softmax(dim=0)
    size = (weights @ errors.new_tensor(_LADDER[1:-1])[usable].log()).exp()
    return Width(float(size), float(weights @ errors), order == 2)
