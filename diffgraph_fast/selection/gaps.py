"""Tests in a table with gaps, and the pairs that no rows can test.

Either end's neighbours separate a pair that has no edge. So each end is regressed on its own, and a row
counts if it has the pair and all the neighbours of one end: that end's residual then averages zero against
anything. Nothing is filled in, so gaps may depend on another column.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..helpers.screening import BLOCK_CELLS
from .background import Background
from .features import Features, Part

# A test with less freedom than this is no test.
MIN_FREEDOM = 5
_WORTH_TWO_REGRESSIONS = 0.85


def residuals_with_gaps(
    features: Features, pairs: Tensor, terms: int, given: Tensor, sides: Tensor, background: Background | None
) -> tuple[Tensor, Tensor, Tensor]:
    """As `Features.residuals`, and which rows count, (B, n). `sides`, (B, 2, G), marks each end's given."""
    assert features.seen is not None
    together, absent = features.seen[pairs].prod(dim=1), 1 - features.seen[given]
    exact = together[:, None] * (sides.float() @ absent == 0)
    used = exact.amin(dim=1)
    residuals, freedom = used.new_empty(len(pairs), 2, terms, features.rows), used.new_empty(len(pairs))
    # Where few rows would be gained, one regression on all the neighbours serves both ends.
    apart = used.sum(dim=1) < _WORTH_TWO_REGRESSIONS * exact.amax(dim=1).sum(dim=1)
    if (joint := ~apart).any():
        part = Part(used[joint], given[joint] >= 0, pairs[joint])
        residuals[joint], freedom[joint] = features.residuals(
            pairs[joint], terms, given[joint], background, part
        )
    if apart.any():
        residuals[apart], freedom[apart], used[apart] = _each_on_its_own(
            features, pairs[apart], terms, given[apart], sides[apart], exact[apart], background
        )
    residuals *= (used * (features.rows / used.sum(dim=1, keepdim=True).clamp(min=1)).sqrt())[:, None, None]
    return residuals, freedom, used


def _each_on_its_own(
    features: Features,
    pairs: Tensor,
    terms: int,
    given: Tensor,
    sides: Tensor,
    exact: Tensor,
    background: Background | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`exact`, (B, 2, n), marks the rows that have the pair and all of that end's neighbours."""
    used = exact.amax(dim=1)
    ends, shares = [], []
    for end in range(2):
        rows = exact[:, end]
        left, free = features.residuals(
            pairs[:, end, None], terms, given, background, Part(rows, sides[:, end], pairs)
        )
        left, guessed = left[:, 0], used - rows
        # Where a neighbour is missing more is left, which must not drown the other rows.
        rest = _centred(left, guessed)
        left = left * rows[:, None]
        fitted = free > MIN_FREEDOM
        scale = (_mean_square(left, rows) / _mean_square(rest, guessed).clamp(min=1e-12)).clamp(max=1).sqrt()
        plain = _centred(features.basis[pairs[:, end], :terms], used)
        ends.append(torch.where(fitted[:, None, None], left + rest * scale, plain))
        shares.append((rows * fitted[:, None], (rows.sum(dim=1) - free) * fitted))
    used = torch.maximum(shares[0][0], shares[1][0])
    return (
        torch.stack(ends, dim=1),
        (used.sum(dim=1) - torch.maximum(shares[0][1], shares[1][1])).clamp(min=1),
        used,
    )


def _centred(functions: Tensor, rows: Tensor) -> Tensor:
    functions = functions * rows[:, None]
    return (
        functions
        - functions.sum(dim=2, keepdim=True) * (rows / rows.sum(dim=1, keepdim=True).clamp(min=1))[:, None]
    )


def _mean_square(functions: Tensor, rows: Tensor) -> Tensor:
    return functions.square().sum(dim=2, keepdim=True) / rows.sum(dim=1).clamp(min=1)[:, None, None]


def never_together(X: NDArray) -> NDArray[np.int64]:
    """(P, 2): the pairs i < j that too few rows have both of."""
    seen = ~np.isnan(X.T)
    if seen.all():
        return np.empty((0, 2), dtype=np.int64)
    counts, least, found = seen.sum(axis=1), MIN_FREEDOM + 2, [np.empty((0, 2), dtype=np.int64)]
    suspects = np.flatnonzero(counts + counts.min() - len(X) < least)
    marks, step = seen[suspects].astype(np.float32), max(BLOCK_CELLS // max(len(suspects), 1), 1)
    for first in range(0, len(suspects), step):
        i, j = np.nonzero(marks[first : first + step] @ marks.T < least)
        found.append(suspects[np.column_stack([i + first, j])[i + first < j]])
    return np.concatenate(found)
