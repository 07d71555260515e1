"""Tests of whether two columns are independent given others, from products of their residuals.

This is Shah and Peters' generalised covariance measure, applied to several functions of each column.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..helpers.screening import BLOCK_CELLS, orthonormalising
from ..kernels.rows import row_products
from ..prepare.marginals import Floats
from .background import Background
from .features import Columns, Features
from .gaps import MIN_FREEDOM, residuals_with_gaps

# Bonferroni weights. Each group is the products of that many functions of either column.
_GROUP_WEIGHTS = {1: 0.6, 2: 0.15, 4: 0.12, 7: 0.03}
_THREE_WAY_WEIGHT = 0.1
_ROWS_PER_PRODUCT = 6
# Regressions are never exact, and with enough rows their error would pass for an edge. So a test given
# other columns never counts for more than this many rows.
_TRUSTED_ROWS_LINEAR, _TRUSTED_ROWS = 30_000, 6_000
_FEW_ROWS, _WORTH_BOUNDING = 400, 100
# Smaller p-values count as zero: no cut is near them, and they are not worth making exact.
BEYOND_QUESTION = 1e-20


class Evidence(NamedTuple):
    p_value: float
    strength: float  # orders pairs whose p-values are all zero
    is_possible: bool = True  # false if gaps leave too few rows


def group_sizes(features: Features) -> list[int]:
    return [
        k
        for k in _GROUP_WEIGHTS
        if k == 1 or (k <= features.terms and k * k * _ROWS_PER_PRODUCT <= features.rows)
    ]


def _discounted(freedom: Floats, trusted: int) -> Floats:
    return 1 / (1 / freedom + 1 / trusted)


def evidence_for(
    features: Features, jobs: Sequence[tuple[Columns, ...]], background: Background | None = None
) -> list[Evidence]:
    """For each job of (pair, given) and, in a table with gaps, the part of `given` that each end has."""
    results = np.empty((len(jobs), 3))
    for numbers, pairs, given in features.batches(jobs, background):
        terms, used = group_sizes(features)[-1], None
        if features.seen is None:
            residuals, freedom = features.residuals(pairs, terms, given, background)
        else:
            marks = [
                [[k in side for k in jobs[number][1]] for side in jobs[number][2:]] for number in numbers
            ]
            sides = torch.tensor(marks, dtype=torch.bool, device="cpu")
            residuals, freedom, used = residuals_with_gaps(features, pairs, terms, given, sides, background)
        regressed = given.shape[1] > 0 or background is not None or features.is_adjusted
        results[numbers, :2] = _tested(features, pairs, given, regressed, residuals, freedom, used)
        results[numbers, 2] = used is None or (freedom > MIN_FREEDOM).numpy()
    return [
        Evidence(p, strength) if possible else Evidence(1.0, 0.0, False)
        for p, strength, possible in results.tolist()
    ]


def _tested(
    features: Features,
    pairs: Tensor,
    given: Tensor,
    regressed: bool,
    residuals: Tensor,
    freedom: Tensor,
    used: Tensor | None,
) -> Floats:
    """If only some rows are `used`, the residuals are scaled so that a mean over all is one over those."""
    sizes = group_sizes(features)
    terms, conditional = sizes[-1], given.shape[1] > 0
    share = (
        residuals.new_ones(len(pairs), 1) if used is None else used.mean(dim=1, keepdim=True).clamp(min=1e-9)
    )
    flat = residuals.flatten(1, 2)
    gram = row_products(flat).double() / features.rows
    maps = orthonormalising(torch.stack([gram[:, :terms, :terms], gram[:, terms:, terms:]], dim=1))
    squares = (maps[:, 0] @ gram[:, :terms, terms:] @ maps[:, 1].mT).square().numpy()
    ranks = (maps.diagonal(dim1=2, dim2=3) != 0).cumsum(dim=2).prod(dim=1).numpy()
    # Only two plain, unconditioned columns are known to give products of variance 1.
    rough = features.lumpy[pairs].any(dim=1).numpy() | regressed
    total = sum(_GROUP_WEIGHTS[size] for size in sizes) + conditional * _THREE_WAY_WEIGHT
    free, best = freedom.double().numpy(), np.ones(len(pairs))
    for size in sizes:
        rows = _discounted(free, _TRUSTED_ROWS_LINEAR if size == 1 else _TRUSTED_ROWS) if regressed else free
        count, square = ranks[:, size - 1], squares[:, :size, :size].sum(axis=(1, 2))
        factor = total / _GROUP_WEIGHTS[size]
        # Rough functions are large in the tails, where one row could pass for evidence. The robust form
        # is never larger, so it is only worth its cost where there is evidence to lose.
        doubted = (rough | (size > 2)) & (rows * square > count + 2 * np.sqrt(2 * count))
        doubted &= (factor * _p_values(size, square, count, rows) < best) & (best > BEYOND_QUESTION)
        chosen = torch.from_numpy(np.flatnonzero(doubted))
        for some in chosen.split(max(BLOCK_CELLS // (size * size * features.rows), 1)) if len(chosen) else ():
            square[some.numpy()] = _robust_squares(
                maps[some, :, :size, :size].float() @ residuals[some, :, :size], share[some]
            )
        p_values = _p_values(size, square, count, rows)
        if size == 1 and not regressed and used is None and features.rows <= _FEW_ROWS:
            # The robust form gives away much of a strong correlation, which few rows cannot spare.
            strong = np.flatnonzero(_p_values(1, squares[:, 0, 0], count, rows) < p_values / _WORTH_BOUNDING)
            p_values[strong] = np.minimum(p_values[strong], _tail_bounds(residuals[strong, :, 0]))
        best = np.minimum(best, factor * p_values)
    if conditional:
        # A dependence whose sign turns with a third column averages to nothing above.
        products = (residuals[:, :, 0] * maps[:, :, 0, :1].float()).prod(dim=1, keepdim=True)
        products -= products.mean(dim=2, keepdim=True) * (1 if used is None else (used / share)[:, None])
        products = features.picked(given[..., None], torch.arange(2, device="cpu")).mul_(products)
        powers = (torch.linalg.vector_norm(products, dim=2).square() * share / features.rows).clamp(min=1e-3)
        square = (products.mean(dim=2).square() / powers).amax(dim=1).numpy()
        p_values = products.shape[1] * special.chdtrc(1, _discounted(free, _TRUSTED_ROWS) * square)
        best = np.minimum(best, p_values * total / _THREE_WAY_WEIGHT)
    return np.column_stack([best * (best > BEYOND_QUESTION), squares.sum(axis=(1, 2))])


def _p_values(size: int, square: Floats, count: Floats, rows: Floats) -> Floats:
    if size == 1:
        return np.asarray(special.betainc(np.maximum(rows - 1, 1) / 2, 0.5, np.maximum(1 - square, 0)))
    return np.where(count > 0, special.chdtrc(np.maximum(count, 1), rows * square), 1.0)


def _robust_squares(functions: Tensor, share: Tensor) -> Floats:
    """The squared length of the products' mean, in units of their spread or of 1 if that is larger."""
    products = (functions[:, 0, :, None] * functions[:, 1, None]).flatten(1, 2)
    spreads, axes = torch.linalg.eigh(row_products(products).double() / products.shape[2])
    along = (products.mean(dim=2).double()[:, None] @ axes)[:, 0]
    return (along.square() / (spreads * share).clamp(min=1)).sum(dim=1).numpy()


def _tail_bounds(scores: Tensor) -> Floats:
    """Chernoff's bound on the chance of such a correlation, if one column were drawn from its own values."""
    bounds = []
    for left, right in scores:
        correlation = left @ right / len(left)
        (values, counts), (others, shares) = (column.unique(return_counts=True) for column in (left, right))
        tilts = correlation * left.new_tensor([0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4])
        growth = torch.logsumexp(
            tilts[:, None, None] * values[:, None] * others + (shares / len(right)).log(), dim=2
        )
        bounds.append(2 * math.exp(((growth * counts).sum(dim=1) - tilts * correlation * len(left)).min()))
    return np.array(bounds)
