"""The linear tests on all the rows of a table that is so long that the search used a sample.

Batch by batch, each column is regressed on its neighbours, and the residuals of all pairs are screened. The
pairs that stand out, and the sample's uncertain edges, are then tested from sums over the batches.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..engine.views import positions_in
from ..numerics.multiple_testing import q_values
from ..numerics.screening import strongest_partners
from ..prepare.marginals import Floats
from ..prepare.missing import MIN_FREEDOM
from ..prepare.scores import Scores
from .basis import Basis, Columns
from .factors import Confounders
from .gcm import LINEAR_WEIGHT, NEGLIGIBLE, TRUSTED_ROWS_LINEAR, residuals_of, run_tests
from .known import Known
from .retests import Retests, neighbours_in
from .screen import Screen
from .search import HUB, Outcome

# The sample's edges are those under the first q-value. Under the second, more rows could change nothing.
_EDGE, _SETTLED = 0.05, 1e-6
# The screen keeps so many partners of a column, at a level that lets so many pairs pass by chance.
_PARTNERS, _CHANCE_PAIRS = 3, 2.0
# A regression is taken to miss at most this share of the variance that its nonlinear terms explain.
_MISSED_SHARE = 0.1


class AllRows(NamedTuple):
    scores: Scores
    batches: Sequence[NDArray[np.intp]]  # which hold each row once


def on_all_rows(
    outcome: Outcome, known: Known, sample: Scores, all_rows: AllRows, advance: Callable[[float], object]
) -> Outcome:
    """`outcome` is that of the `sample`."""
    (whole, batches), dim = all_rows, len(sample.values)
    adjusted = q_values(outcome.p_values, dim * (dim - 1) // 2)
    edges = known.imposed_on(outcome.pairs[adjusted <= _EDGE])
    found = _screened(whole, batches, edges, outcome.is_confounded, advance)
    pairs = np.unique(
        np.concatenate([found, outcome.pairs[(adjusted > _SETTLED) & (adjusted <= _EDGE)]]), axis=0
    )
    # A link with a category of over two levels has no single direction, and so no linear test.
    if not len(pairs := pairs[(whole.levels[pairs] <= 2).all(axis=1)]):
        return outcome
    retests = Retests(dim, known.imposed_on(np.concatenate([edges, pairs])), pairs, outcome.is_confounded)
    arguments = retests.on(sample)
    others = np.array([test.p_value for test in run_tests(*arguments, linear=False)])
    sums = np.zeros((len(pairs), 5))
    for rows in batches:
        sums += _sums(*retests.on(whole, rows))
        advance(1 / len(batches))
    products, squares, first, second, count = sums.T
    scale = (first * second).clip(min=1e-30)
    # As in the tests on a sample, the products' variance is not taken to be under that of independence.
    variance = np.maximum(squares / scale, 1 / count.clip(min=1)) + _misfits(*arguments)
    p_values = np.minimum(others, chdtrc(1, products**2 / scale / variance) / LINEAR_WEIGHT)
    kept, places = positions_in(pairs, outcome.pairs) < 0, positions_in(outcome.pairs, pairs)
    return outcome._replace(
        pairs=np.concatenate([outcome.pairs[kept], pairs]),
        p_values=np.append(outcome.p_values[kept], p_values * (p_values > NEGLIGIBLE)),
        strengths=np.append(outcome.strengths[kept], products**2 / scale),
        near=np.append(outcome.near[kept], np.append(outcome.near, False)[places]),
        impossible=np.append(outcome.impossible[kept], count == 0),
    )


def _screened(
    whole: Scores,
    batches: Sequence[NDArray[np.intp]],
    edges: NDArray[np.int64],
    is_confounded: bool,
    advance: Callable[[float], object],
) -> NDArray[np.int64]:
    (dim, count), first = whole.values.shape, 0
    neighbours = neighbours_in(dim, edges)
    residuals = torch.empty(dim, 1, count, dtype=torch.float32, device="cpu")
    for rows in batches:
        basis = Basis(whole.at(rows))
        given = [tuple(sorted(own))[: basis.max_given] * (len(own) <= HUB) for own in neighbours]
        screen = Screen(basis, Confounders(basis.functions) if is_confounded else None, only_linear=True)
        residuals[:, 0, first : first + len(rows)] = screen.residuals(given)
        first += len(rows)
        advance(1 / len(batches))
    level, everything = min(2 * _CHANCE_PAIRS / dim**2, _EDGE), residuals.new_ones(dim, dtype=torch.bool)
    pairs = strongest_partners(residuals, [1], level, _PARTNERS, everything, torch.from_numpy(edges))[0]
    return pairs.numpy()


def _sums(basis: Basis, jobs: Sequence[tuple[Columns, ...]], confounders: Confounders | None) -> Floats:
    """(P, 5): of the residuals' products, of those squared, and of either's squares; and the freedom."""
    sums = np.zeros((len(jobs), 5))
    for numbers, _, _, values, freedom, used in residuals_of(basis, jobs, confounders):
        ends = values[:, :, 0].double()
        if used is not None:  # undoes the scaling to a mean over all rows
            ends *= used.mean(dim=1).sqrt()[:, None, None]
        products = ends.prod(dim=1)
        parts = products.sum(dim=1), products.square().sum(dim=1), *ends.square().sum(dim=2).T, freedom
        sums[numbers] = (torch.stack(parts, dim=1) * (freedom > MIN_FREEDOM)[:, None]).numpy()
    return sums


def _misfits(basis: Basis, jobs: Sequence[tuple[Columns, ...]], confounders: Confounders | None) -> Floats:
    """The squared correlation that inexact regressions could leave. Linear links leave none."""
    if basis.is_adjusted or confounders is not None:
        return np.full(len(jobs), 1 / TRUSTED_ROWS_LINEAR)
    full, linear = (
        sums[:, 2:4] / sums[:, 4:].clip(min=1)
        for sums in (_sums(each, jobs, None) for each in (basis, basis.linear()))
    )
    missed = _MISSED_SHARE * (linear / full.clip(min=1e-12) - 1).clip(min=0)
    return np.minimum(missed.prod(axis=1), 1 / TRUSTED_ROWS_LINEAR)
