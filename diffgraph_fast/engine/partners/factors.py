"""The low-rank part of a Hessian, such as that of data near a plane.

It shows as a few factors that all coordinates' residuals share. The regression on partners is kept clear of
them by generalised least squares. Since a Hessian is symmetric, the factors' loadings then give the low-rank
part itself, as in Nystrom's method, with no further call of the model.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# How far a factor must stand above the largest eigenvalue that independent residuals would give.
_MARGIN = 2.0


class Factors(NamedTuple):
    axes: Tensor  # (A, K, R), orthonormal
    shares: Tensor  # (A, R): how much of each eigenvalue is above the noise, from 0 to 1

    def whitened(self, rows: Tensor) -> Tensor:
        """`rows`, (A, D, K), with each factor shrunk to the size of the noise."""
        removed = self.axes * (1 - (1 - self.shares).sqrt())[:, None]
        return torch.baddbmm(rows, rows @ self.axes, removed.mT, alpha=-1)

    def low_rank(self, design: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """L and R, (A, D, R), such that ``L R'`` is symmetric, and explains the factors in `residuals`."""
        loadings = residuals @ self.axes
        scores = (loadings.mT @ design).double()
        sizes = scores.norm(dim=2).clamp_(min=1e-30)
        shares = self.shares.double()
        scores *= (shares.sqrt() / sizes)[:, :, None]
        gram = scores @ scores.mT + torch.diag_embed(1 - shares + 1e-12)
        core = torch.linalg.solve_ex(gram, scores @ self.axes.double()).result
        core *= (shares.sqrt() / sizes)[:, :, None] * shares[:, None]
        return loadings, loadings @ ((core + core.mT) / 2).float()


def factors_of(residuals: Tensor) -> Factors | None:
    """Those of centred `residuals`, (A, D, K), or None if no anchor has any."""
    _, dim, draws = residuals.shape
    scaled = (residuals / residuals.norm(dim=2, keepdim=True).clamp(min=1e-30)).double()
    values, axes = torch.linalg.eigh((scaled.mT @ scaled).nan_to_num_())
    # The edge of Marchenko and Pastur's law, from its median.
    ratio = draws / dim
    edge = values[:, draws // 2, None] * (_MARGIN * (1 + math.sqrt(ratio)) ** 2 / (1 - ratio / 3))
    most = draws // 3
    shares = (1 - edge.clamp(min=0) / values[:, -most:].clamp(min=1e-30)).clamp_(min=0) * (
        values[:, -most:] > 0
    )
    rank = int((shares > 0).sum(dim=1).max())
    return Factors(axes[:, :, -rank:].float(), shares[:, -rank:].float()) if rank else None
