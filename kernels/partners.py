"""The plain forms of `Backend.regress` and `Backend.listed_products`."""

import torch
from torch import Tensor

# Gathered rows are made this many numbers at a time.
_BLOCK_CELLS = 2**20


def regress_plainly(
    design: Tensor, responses: Tensor, partners: Tensor, priors: Tensor
) -> tuple[Tensor, Tensor]:
    (anchors, dim, length), slots = design.shape, partners.shape[1]
    slopes, residuals = design.new_empty(anchors, dim, slots), torch.empty_like(responses)
    size = max(_BLOCK_CELLS // (anchors * slots * length), 1)
    for rows in (slice(first, first + size) for first in range(0, dim, size)):
        used = priors[rows] > 0
        series, wanted = design[:, partners[rows]].double() * used[:, :, None], responses[:, rows].double()
        gram = series @ series.mT + torch.diag_embed(1 / torch.where(used, priors[rows], 1))
        # The _ex form does not synchronise a GPU; a failure shows up as NaN.
        solved = torch.linalg.solve_ex(gram, series @ wanted[..., None]).result
        slopes[:, rows], residuals[:, rows] = solved[..., 0], wanted - (solved * series).sum(dim=2)
    return slopes, residuals


def listed_products_plainly(left: Tensor, right: Tensor, pairs: Tensor) -> Tensor:
    size = max(_BLOCK_CELLS // (len(left) * left.shape[2]), 1)
    return torch.cat(
        [
            left.index_select(1, i).mul_(right.index_select(1, j)).sum(dim=2)
            for i, j in pairs.T.split(size, 1)
        ],
        dim=1,
    )
