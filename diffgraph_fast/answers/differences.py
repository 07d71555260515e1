"""Tests of whether a pair's link differs between two independent samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, stdtr

from ..numerics.multiple_testing import q_values
from ..prepare.marginals import Floats
from ..prepare.scores import Scores
from .associations import associations, difference_p_value
from .regressions import Regressions, can_use_all_columns
from .shapes import SHAPE_TERMS, shape_terms

# The share of a weighted Bonferroni correction that tests the weights. The nonlinear terms share the rest.
_WEIGHT_SHARE = 0.7
# Ratings that are cut at other thresholds have other correlations, for the same underlying link. They differ
# by up to about this share of the weight, for each unit of distance between the two groups' scores.
_COARSENESS = 0.25
_POOLED_LEVEL = 0.05


class Differences(NamedTuple):
    weights: Floats  # (2, P)
    q_values: Floats
    in_shape: NDArray[np.bool_]  # whether the shape gave the stronger evidence


def _estimates(regressions: Regressions, pairs: NDArray[np.int64]) -> tuple[Floats, Floats, Floats]:
    """Fisher's z and the shape's terms, (1 + SHAPE_TERMS, P), their variances, and the degrees of freedom."""
    (means, variances), freedom = np.empty((2, 1 + SHAPE_TERMS, len(pairs))), np.empty(len(pairs))
    for ends in regressions.blocks():
        terms = np.concatenate([ends.influence()[None], shape_terms(ends)])
        means[:, ends.block] = terms.sum(axis=2) / np.maximum(ends.used.sum(axis=1), 1)
        means[0, ends.block], freedom[ends.block] = np.arctanh(ends.weights), ends.freedom
        variances[:, ends.block] = regressions.variances(terms, ends)
        variances[0, ends.block] += ends.between_imputations
    return means, variances, freedom


def _marginal_distances(first: Scores, second: Scores) -> Floats:
    """For each column, how far apart its ties put the two samples' scores."""
    distances, grid = np.zeros(len(first.values)), np.linspace(0.01, 0.99, 99)
    if (discrete := first.is_discrete | second.is_discrete).any():
        a, b = (np.nanquantile(each.values[discrete], grid, axis=1) for each in (first, second))
        distances[discrete] = np.sqrt(np.nan_to_num(np.square(a - b)).mean(axis=0))
    return distances


def differences(
    first: Scores,
    second: Scores,
    pairs: NDArray[np.int64],
    is_confounded: bool,
    wholes: Sequence[Scores] = (),
) -> Differences:
    """The samples have the same columns, with the same codes, and `pairs` are the edges of either.

    If they are parts of longer tables, numbers are compared in those `wholes`.
    """
    wholes = wholes or (first, second)
    weights, p_values = np.zeros((2, len(pairs))), np.ones(len(pairs))
    in_shape, is_common = np.zeros((2, len(pairs)), dtype=bool)
    total = len(first.values) * (len(first.values) - 1) // 2
    if (numeric := ~first.has_category(pairs)).any():
        weights[:, numeric], p_values[numeric], in_shape[numeric], together = _of_numbers(
            wholes[0], wholes[1], pairs, is_confounded
        )
        is_common[numeric] = together * total < _POOLED_LEVEL
    others = dict(associations(second, pairs, is_confounded))
    for k, own in associations(first, pairs, is_confounded):
        slack = max(_distance_of_shares(first, second, column) for column in pairs[k])
        weights[:, k], p_values[k] = (
            (own.strength(), others[k].strength()),
            difference_p_value(own, others[k], slack),
        )
        in_shape[k] = np.ptp(np.arctanh(weights[:, k])) < 2 * np.sqrt(1 / own.freedom + 1 / others[k].freedom)
    # The pairs were selected for standing out in one group, which favours chance differences. So the
    # correction is for all pairs, except where the pooled estimate, which is independent of the difference,
    # selects them.
    adjusted = q_values(p_values, total)
    adjusted[is_common] = np.minimum(adjusted[is_common], q_values(p_values[is_common], int(is_common.sum())))
    return Differences(weights, np.minimum(2 * adjusted, 1), in_shape)


def _distance_of_shares(first: Scores, second: Scores, column: int) -> float:
    """The total variation distance of a category's shares, with which a link's correlations change."""
    if not (count := first.levels[column]):
        return 0.0
    a, b = ((each.values[column, :, None] == np.arange(count)).sum(axis=0) for each in (first, second))
    return float(np.abs(a / max(a.sum(), 1) - b / max(b.sum(), 1)).sum() / 2)


def _of_numbers(
    first: Scores, second: Scores, edges: NDArray[np.int64], is_confounded: bool
) -> tuple[Floats, Floats, NDArray[np.bool_], Floats]:
    """For the edges without a category: weights, p-values, `in_shape`, and the pooled estimates' p-values."""
    pairs = edges[~first.has_category(edges)]
    on_all = all(can_use_all_columns(each, is_confounded) for each in (first, second))
    estimates = [
        _estimates(Regressions(each, edges, on_all, is_confounded), pairs) for each in (first, second)
    ]
    means, variances, freedom = map(np.array, zip(*estimates, strict=True))
    shares = (freedom / freedom.sum(axis=0))[:, None]
    # A small group's own variance is often too low, so it is given no less than the two have together.
    pooled = (shares * variances * freedom[:, None]).sum(axis=0) / freedom[:, None]
    coarseness = (
        _COARSENESS * _marginal_distances(first, second)[pairs].max(axis=1) * np.abs(means[:, 0]).min(axis=0)
    )
    errors = np.sqrt(np.maximum(variances, pooled).sum(axis=0) + coarseness**2)
    tails = 2 * stdtr(1 / (shares[::-1, 0] ** 2 / freedom).sum(axis=0), -np.abs(means[0] - means[1]) / errors)
    in_weight, in_shape = tails[0] / _WEIGHT_SHARE, tails[1:].min(axis=0) * SHAPE_TERMS / (1 - _WEIGHT_SHARE)
    together = ((shares * means).sum(axis=0) ** 2 / (shares**2 * variances).sum(axis=0)).max(axis=0)
    return (
        np.tanh(means[:, 0]),
        np.minimum(np.minimum(in_weight, in_shape), 1),
        in_shape < in_weight,
        chdtrc(1, together),
    )
