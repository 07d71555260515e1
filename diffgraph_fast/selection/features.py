"""Functions of the columns, for regressing one column on others and for comparing what is left."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from ..prepare.marginals import Floats, normal_scores
from .background import Background

_KNEE = 1.5
_MAX_TERMS = 12
# Regressions may spend one degree of freedom in this many on each kind of term.
_ROWS_PER_ADDITIVE_TERM, _ROWS_PER_PRODUCT = 6, 16
_MAX_ADDITIVE_TERMS, _MAX_PRODUCTS = 240, 90
_NEGLIGIBLE = 1e-7


def orthonormalise(functions: Floats) -> Floats:
    """Gram-Schmidt on the rows, to a mean square of 1. Rows that add nothing new become zero."""
    gram = functions @ functions.T / functions.shape[1]
    transform = np.eye(len(gram))
    for k, row in enumerate(transform):
        row -= (transform[:k] @ gram[k]) @ transform[:k]
        power = row @ gram @ row
        row *= power**-0.5 if power > _NEGLIGIBLE else 0.0
    return transform @ functions


class Features:
    """For each column, orthonormal functions of rising roughness. The first is its normal score."""

    def __init__(self, X: Floats) -> None:
        self.rows, self.dim = X.shape
        self.terms = min(max(round(self.rows**0.3), 2), _MAX_TERMS)
        self.basis = np.empty((self.dim, self.terms, self.rows))
        # A little rounding does not make a column's products skewed, but a point mass does.
        self.lumpy: NDArray[np.bool_] = np.empty(self.dim, dtype=bool)
        for column, scores in enumerate(normal_scores(X).T):
            self.lumpy[column] = np.unique(scores, return_counts=True)[1].max() > 0.1 * self.rows
            bounded = scores / np.hypot(scores, _KNEE)
            functions = np.polynomial.chebyshev.chebvander(bounded, self.terms).T[1:]
            functions[0] = scores
            self.basis[column] = orthonormalise(functions - functions.mean(axis=1, keepdims=True))
        self.max_given = min(self.rows // _ROWS_PER_ADDITIVE_TERM, _MAX_ADDITIVE_TERMS)

    def design(self, given: tuple[int, ...]) -> Floats:
        """Centred regressors, (terms, rows): each column's functions, and products of two columns'."""
        terms = min(self.max_given // len(given), self.terms)
        regressors = [self.basis[list(given), :terms].reshape(-1, self.rows)]
        budget = min(self.rows // _ROWS_PER_PRODUCT, _MAX_PRODUCTS)
        pairs = list(itertools.combinations(given, 2))
        for order in range(min(terms, 6) if pairs else 0):
            budget -= len(pairs) * (order + 1)
            if budget < 0:
                break
            products = np.array(
                [self.basis[k, a] * self.basis[m, order - a] for k, m in pairs for a in range(order + 1)]
            )
            regressors.append(products - products.mean(axis=1, keepdims=True))
        return np.concatenate(regressors)

    def residuals(
        self,
        columns: tuple[int, ...],
        terms: int,
        given: tuple[int, ...],
        background: Background | None = None,
    ) -> tuple[Floats, int]:
        """What regression leaves of the columns' first functions, orthonormal, and its degrees of freedom."""
        targets = self.basis[list(columns), :terms]
        parts = [self.design(given)] if given else []
        if background is not None:
            parts.append(background.without(columns, given))
        if not parts:
            return targets, self.rows - 1
        design, flat = np.concatenate(parts), targets.reshape(-1, self.rows)
        gram = design @ design.T
        used = int(np.count_nonzero(gram.diagonal()))
        gram[np.diag_indices_from(gram)] += 1e-9 * self.rows
        slopes = cho_solve(cho_factor(gram, check_finite=False), design @ flat.T, check_finite=False)
        left = (flat - slopes.T @ design).reshape(targets.shape)
        return np.stack([orthonormalise(functions) for functions in left]), max(self.rows - 1 - used, 1)
