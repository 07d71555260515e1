"""Makes estimated Jacobians symmetric. ``csrc/cpu/symmetry.h`` does the same for whole matrices."""

import torch
from torch import Tensor

# A trained network's entries (i, j) and (j, i) differ in truth, with a variance near their square, but at
# most this many times that of the better row's error: a row that its partners explain well is symmetric.
MOST_ASYMMETRY = 100.0
# Any two estimates that are more standard errors apart than this also differ in truth.
FAR_APART = 3.5


def weighted_mean(own: Tensor, other: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Of two estimates whose errors have the variances `first` and `second`, in float64.

    They are weighted by their precisions as far as chance explains their gap.
    """
    gap, spread = other - own, torch.minimum(first, second).mul_(MOST_ASYMMETRY)
    spread.clamp_(max=(own * other).abs_()).add_(first).add_(second).clamp_(min=(gap / FAR_APART).square_())
    return torch.addcmul(own, gap, (first - second).div_(spread).add_(1), value=0.5).double().contiguous()
