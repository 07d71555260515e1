"""Tests of whether two columns are independent given others, from products of their residuals.

This is Shah and Peters' generalised covariance measure, applied to several functions of each column.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..prepare.marginals import Floats
from .background import Background, leftover_dependence
from .features import Features

# Bonferroni weights. Each group is the products of that many functions of either column.
_GROUP_WEIGHTS = {1: 0.6, 2: 0.15, 4: 0.12, 7: 0.03}
_THREE_WAY_WEIGHT = 0.1
_ROWS_PER_PRODUCT = 6
# Regressions are never exact, and with enough rows their error would pass for an edge. So a test given
# other columns never counts for more than this many rows.
_TRUSTED_ROWS_LINEAR, _TRUSTED_ROWS = 30_000, 6_000
_SCREEN_BLOCK = 256


class Evidence(NamedTuple):
    p_value: float
    strength: float  # orders pairs whose p-values are all zero


def _group_sizes(features: Features) -> list[int]:
    return [
        k
        for k in _GROUP_WEIGHTS
        if k == 1 or (k <= features.terms and k * k * _ROWS_PER_PRODUCT <= features.rows)
    ]


def _discounted(freedom: int, trusted: int) -> float:
    return 1 / (1 / freedom + 1 / trusted)


def _robust_square(products: Floats) -> float:
    """The squared length of the products' mean, in units of their spread or of 1 if that is larger."""
    spreads, axes = np.linalg.eigh(products @ products.T / products.shape[1])
    return float(np.sum((products.mean(axis=1) @ axes) ** 2 / np.maximum(spreads, 1)))


def pair_evidence(
    features: Features, i: int, j: int, given: tuple[int, ...], background: Background | None = None
) -> Evidence:
    sizes = _group_sizes(features)
    (left, right), freedom = features.residuals((i, j), sizes[-1], given, background)
    correlations = left @ right.T / features.rows
    # Only two plain, unconditioned columns are known to give products of variance 1.
    regressed = bool(given) or background is not None
    plain = not (regressed or features.lumpy[i] or features.lumpy[j])
    p_values, weights = [], []
    for size in sizes:
        count = np.count_nonzero(left[:size].any(axis=1)) * np.count_nonzero(right[:size].any(axis=1))
        rows = (
            _discounted(freedom, _TRUSTED_ROWS_LINEAR if size == 1 else _TRUSTED_ROWS)
            if regressed
            else freedom
        )
        square = float(np.sum(correlations[:size, :size] ** 2))
        # Rough functions are large in the tails, where one row could pass for evidence. The robust form
        # is never larger, so it is only worth its cost where there is evidence to lose.
        if (size > 2 or not plain) and rows * square > count + 2 * np.sqrt(2 * count):
            square = _robust_square((left[:size, None] * right[:size]).reshape(-1, features.rows))
        if size == 1:
            p_values.append(special.betainc(max(rows - 1, 1) / 2, 0.5, max(1 - square, 0)))
        else:
            p_values.append(special.chdtrc(count, rows * square) if count else 1.0)
        weights.append(_GROUP_WEIGHTS[size])
    if given:
        # A dependence whose sign turns with a third column averages to nothing above.
        products = left[0] * right[0]
        products = (products - products.mean()) * features.basis[list(given), :2].reshape(-1, features.rows)
        square = np.max(products.mean(axis=1) ** 2 / np.maximum(np.square(products).mean(axis=1), 1e-3))
        p_values.append(len(products) * special.chdtrc(1, _discounted(freedom, _TRUSTED_ROWS) * square))
        weights.append(_THREE_WAY_WEIGHT)
    combined = np.min(np.array(p_values) * sum(weights) / weights)
    return Evidence(min(float(combined), 1.0), float(np.sum(correlations**2)))


class Screen:
    """A quick look at every pair at once, from each column's residuals given its own neighbours."""

    def __init__(self, features: Features) -> None:
        self._features, self._sizes = features, _group_sizes(features)
        self._given: list[tuple[int, ...]] = [()] * features.dim
        self._residuals = features.basis[:, : self._sizes[-1]].astype(np.float32)

    def leftover(self) -> float:
        """`leftover_dependence` for the neighbours that `p_values` was last given."""
        return leftover_dependence(
            self._features.basis[:, 0], self._residuals[:, 0].astype(float), self._given
        )

    def p_values(self, neighbours: list[tuple[int, ...]]) -> Floats:
        """(D, D): the least over the groups, with no correction. Good for ranking only."""
        dim, terms, rows = self._residuals.shape
        for column, given in enumerate(neighbours):
            if given != self._given[column]:
                self._given[column] = given
                self._residuals[column] = self._features.residuals((column,), terms, given)[0][0]
        flat, result = self._residuals.reshape(-1, rows), np.empty((dim, dim))
        for first in range(0, dim, _SCREEN_BLOCK):
            block = flat[first * terms : (first + _SCREEN_BLOCK) * terms]
            squares = np.square(block @ flat.T).reshape(-1, terms, dim, terms) / rows
            by_group = [
                special.chdtrc(k * k, squares[:, :k, :, :k].sum(axis=(1, 3), dtype=float))
                for k in self._sizes
            ]
            result[first : first + _SCREEN_BLOCK] = np.min(by_group, axis=0)
        return result
