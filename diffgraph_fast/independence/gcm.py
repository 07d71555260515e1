"""Tests of whether two columns are independent given others, from products of their regression residuals.

This is the generalised covariance measure (Shah and Peters, 2020), applied to several functions of each
column.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..helpers.memory import BLOCK_CELLS
from ..kernels.rows import row_products
from ..numerics.least_squares import orthonormalising
from ..prepare.marginals import Floats
from ..prepare.missing import MIN_FREEDOM
from .basis import Basis, Columns
from .factors import Confounders
from .missing import residuals_of_incomplete

# A pair gets several tests, combined by a weighted Bonferroni correction. The test of size k uses all k * k
# products of the first k functions of the two columns.
LINEAR_WEIGHT = 0.6
_GROUP_WEIGHTS = {1: LINEAR_WEIGHT, 2: 0.15, 4: 0.12, 7: 0.03}
_THREE_WAY_WEIGHT = 0.1
_ROWS_PER_PRODUCT = 6
# Regressions are never exact, and with enough rows their error would pass for an edge. So a test given
# other columns never counts for more than this many rows.
TRUSTED_ROWS_LINEAR, _TRUSTED_ROWS = 30_000, 6_000
_FEW_ROWS, _WORTH_BOUNDING = 400, 100
# Smaller p-values count as zero, which saves the work of making them exact.
NEGLIGIBLE = 1e-20


class Test(NamedTuple):
    p_value: float
    strength: float  # orders pairs whose p-values are all zero
    is_possible: bool = True  # false if missing values leave too few rows


def deviate_sizes(p_values: Floats) -> Floats:
    """The size of the normal deviate that has each two-sided p-value."""
    return np.asarray(-special.ndtri(p_values.clip(NEGLIGIBLE, 1) / 2))


def group_sizes(basis: Basis) -> list[int]:
    return [
        k for k in _GROUP_WEIGHTS if k == 1 or (k <= basis.terms and k * k * _ROWS_PER_PRODUCT <= basis.rows)
    ]


def _discounted(freedom: Floats, trusted: int) -> Floats:
    return 1 / (1 / freedom + 1 / trusted)


def _groups(basis: Basis, pairs: Tensor) -> dict[tuple[int, int], float]:
    """The weight of each test for a batch of pairs, by how many functions it takes of either column."""
    first, second = basis.widths_of(pairs)
    groups: dict[tuple[int, int], float] = defaultdict(float)
    for size in group_sizes(basis):
        shape = first or size, second or size
        if size == 1 or shape in groups or math.prod(shape) * _ROWS_PER_PRODUCT <= basis.rows:
            groups[shape] += _GROUP_WEIGHTS[size]
    return groups


class Residuals(NamedTuple):
    """Of a batch of pairs, as `Basis.residuals` gives them. If only some rows count, `used` marks those."""

    numbers: list[int]  # of the jobs
    pairs: Tensor
    given: Tensor
    values: Tensor
    freedom: Tensor
    used: Tensor | None


def job_of(
    basis: Basis, pair: Columns, given: Columns, sides: tuple[set[int], set[int]]
) -> tuple[Columns, ...]:
    """(pair, given) and, in a table with gaps or categories, each end's neighbours among `given`."""
    if basis.seen is None and basis.strata is None:
        return pair, given
    return pair, given, *(tuple(k for k in given if k in side) for side in sides)


def residuals_of(
    basis: Basis, jobs: Sequence[tuple[Columns, ...]], confounders: Confounders | None
) -> Iterator[Residuals]:
    for numbers, pairs, given in basis.batches(jobs, confounders):
        terms = max(map(max, _groups(basis, pairs)))
        if basis.seen is None:
            yield Residuals(numbers, pairs, given, *basis.residuals(pairs, terms, given, confounders), None)
        else:
            marks = [
                [[k in side for k in jobs[number][1]] for side in jobs[number][2:]] for number in numbers
            ]
            sides = torch.tensor(marks, dtype=torch.bool, device="cpu")
            yield Residuals(
                numbers,
                pairs,
                given,
                *residuals_of_incomplete(basis, pairs, terms, given, sides, confounders),
            )


def run_tests(
    basis: Basis,
    jobs: Sequence[tuple[Columns, ...]],
    confounders: Confounders | None = None,
    linear: bool = True,
) -> list[Test]:
    """Without `linear`, the linear test is left to the caller, with its `LINEAR_WEIGHT`."""
    results = np.empty((len(jobs), 3))
    for numbers, pairs, given, residuals, freedom, used in residuals_of(basis, jobs, confounders):
        regressed = given.shape[1] > 0 or confounders is not None or basis.is_adjusted
        results[numbers, :2] = _tested(basis, pairs, given, regressed, residuals, freedom, used, linear)
        results[numbers, 2] = used is None or (freedom > MIN_FREEDOM).numpy()
    if basis.strata is not None and confounders is None:
        for result, (pair, _, *sides) in zip(results, jobs, strict=True):
            if result[0] > 0 and (side := basis.strata.coarsest(pair, sides)) is not None:
                result[0] = min(2 * min(result[0], basis.strata.p_value(pair, side)), 1)
    return [
        Test(p, strength) if possible else Test(1.0, 0.0, False) for p, strength, possible in results.tolist()
    ]


def _tested(
    basis: Basis,
    pairs: Tensor,
    given: Tensor,
    regressed: bool,
    residuals: Tensor,
    freedom: Tensor,
    used: Tensor | None,
    linear: bool,
) -> Floats:
    """If only some rows are `used`, the residuals are scaled so that a mean over all is one over those."""
    groups, terms, conditional = _groups(basis, pairs), residuals.shape[2], given.shape[1] > 0
    share = (
        residuals.new_ones(len(pairs), 1) if used is None else used.mean(dim=1, keepdim=True).clamp(min=1e-9)
    )
    flat = residuals.flatten(1, 2)
    gram = row_products(flat).double() / basis.rows
    maps = orthonormalising(torch.stack([gram[:, :terms, :terms], gram[:, terms:, terms:]], dim=1))
    squares = (maps[:, 0] @ gram[:, :terms, terms:] @ maps[:, 1].mT).square().numpy()
    ranks = (maps.diagonal(dim1=2, dim2=3) != 0).cumsum(dim=2).numpy()
    # The products have a variance of 1 only for continuous columns that were regressed on nothing.
    has_unknown_variance = basis.is_discrete[pairs].any(dim=1).numpy() | regressed
    total = sum(groups.values()) + conditional * _THREE_WAY_WEIGHT
    free, best = freedom.double().numpy(), np.ones(len(pairs))
    for (first, second), weight in groups.items():
        if (size := first * second) == 1 and not linear:
            continue
        rows = _discounted(free, TRUSTED_ROWS_LINEAR if size == 1 else _TRUSTED_ROWS) if regressed else free
        count, factor = ranks[:, 0, first - 1] * ranks[:, 1, second - 1], total / weight
        square = squares[:, :first, :second].sum(axis=(1, 2))
        # A few extreme rows can inflate the statistic, so it is studentised by the products' own covariance.
        # That can only make it smaller, so it is done only where the plain statistic is significant.
        studentised = (has_unknown_variance | (size > 4)) & (rows * square > count + 2 * np.sqrt(2 * count))
        studentised &= (factor * _p_values(size, square, count, rows) < best) & (best > NEGLIGIBLE)
        chosen = torch.from_numpy(np.flatnonzero(studentised))
        for some in chosen.split(max(BLOCK_CELLS // (size * basis.rows), 1)) if len(chosen) else ():
            most = max(first, second)
            functions = maps[some, :, :most, :most].float() @ residuals[some, :, :most]
            square[some.numpy()] = _studentised_squares(
                functions[:, 0, :first], functions[:, 1, :second], share[some]
            )
        p_values = _p_values(size, square, count, rows)
        if size == 1 and not regressed and used is None and basis.rows <= _FEW_ROWS:
            # With few rows, studentising loses much power against strong correlations. A tail bound does not.
            strong = np.flatnonzero(_p_values(1, squares[:, 0, 0], count, rows) < p_values / _WORTH_BOUNDING)
            p_values[strong] = np.minimum(p_values[strong], _tail_bounds(residuals[strong, :, 0]))
        best = np.minimum(best, factor * p_values)
    if conditional:
        # A three-way interaction, in which the sign of the link depends on a third column, has no covariance.
        products = (residuals[:, :, 0] * maps[:, :, 0, :1].float()).prod(dim=1, keepdim=True)
        products -= products.mean(dim=2, keepdim=True) * (1 if used is None else (used / share)[:, None])
        products = basis.picked(given[..., None], torch.arange(2, device="cpu")).mul_(products)
        powers = (torch.linalg.vector_norm(products, dim=2).square() * share / basis.rows).clamp(min=1e-3)
        square = (products.mean(dim=2).square() / powers).amax(dim=1).numpy()
        p_values = products.shape[1] * special.chdtrc(1, _discounted(free, _TRUSTED_ROWS) * square)
        best = np.minimum(best, p_values * total / _THREE_WAY_WEIGHT)
    return np.column_stack([best * (best > NEGLIGIBLE), squares.sum(axis=(1, 2))])


def _p_values(size: int, square: Floats, count: Floats, rows: Floats) -> Floats:
    if size == 1:
        return np.asarray(special.betainc(np.maximum(rows - 1, 1) / 2, 0.5, np.maximum(1 - square, 0)))
    return np.where(count > 0, special.chdtrc(np.maximum(count, 1), rows * square), 1.0)


def _studentised_squares(first: Tensor, second: Tensor, share: Tensor) -> Floats:
    """The squared Mahalanobis length of the products' mean, with no variance taken to be under 1."""
    products = (first[:, :, None] * second[:, None]).flatten(1, 2)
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
