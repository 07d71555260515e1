"""Regressions for the tests, in a table whose values are missing at random. Nothing is imputed.

If a pair has no edge, either end's neighbours separate it. So each end is regressed on its own neighbours,
and a row counts if it has the pair and all the neighbours of one end. That end's residual then has a mean of
zero given everything else, so the test keeps its level whatever the other residual is.
"""

import torch
from torch import Tensor

from ..prepare.missing import MIN_FREEDOM
from .basis import Basis, Subset
from .factors import Confounders


def residuals_of_incomplete(
    basis: Basis, pairs: Tensor, terms: int, given: Tensor, sides: Tensor, confounders: Confounders | None
) -> tuple[Tensor, Tensor, Tensor]:
    """As `Basis.residuals`, and which rows count, (B, n). `sides`, (B, 2, G), marks each end's neighbours."""
    assert basis.seen is not None
    together, absent = basis.seen[pairs].prod(dim=1), 1 - basis.seen[given]
    # (B, 2, n): the rows that have the pair and all of that end's neighbours.
    exact = together[:, None] * (sides.float() @ absent == 0)
    used = exact.amax(dim=1)
    ends, shares = [], []
    for end in range(2):
        rows = exact[:, end]
        left, free = basis.residuals(
            pairs[:, end, None], terms, given, confounders, Subset(rows, sides[:, end], pairs)
        )
        left, guessed = left[:, 0], used - rows
        # Residuals are larger in rows that lack a neighbour, so they are scaled down to match the others.
        rest = _centred(left, guessed)
        left = left * rows[:, None]
        fitted = free > MIN_FREEDOM
        scale = (_mean_square(left, rows) / _mean_square(rest, guessed).clamp(min=1e-12)).clamp(max=1).sqrt()
        plain = _centred(basis.functions[pairs[:, end], :terms], used)
        ends.append(torch.where(fitted[:, None, None], left + rest * scale, plain))
        shares.append((rows * fitted[:, None], (rows.sum(dim=1) - free) * fitted))
    used = torch.maximum(shares[0][0], shares[1][0])
    count = used.sum(dim=1)
    residuals = (
        torch.stack(ends, dim=1) * (used * (basis.rows / count.clamp(min=1)).sqrt()[:, None])[:, None, None]
    )
    return residuals, (count - torch.maximum(shares[0][1], shares[1][1])).clamp(min=1), used


def _centred(functions: Tensor, rows: Tensor) -> Tensor:
    functions = functions * rows[:, None]
    return (
        functions
        - functions.sum(dim=2, keepdim=True) * (rows / rows.sum(dim=1, keepdim=True).clamp(min=1))[:, None]
    )


def _mean_square(functions: Tensor, rows: Tensor) -> Tensor:
    return functions.square().sum(dim=2, keepdim=True) / rows.sum(dim=1).clamp(min=1)[:, None, None]
