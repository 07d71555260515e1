"""Detects and adjusts for dependence that is spread thinly over many pairs, as a latent factor's is.

No sparse graph accounts for it. A search would take an arbitrary few of those pairs for edges, and others
when one row changes. So where it is detected, every test also conditions on the rest of the table.
"""

import math
from collections import defaultdict

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from ..numerics.least_squares import orthonormalising, residuals_on
from ..numerics.widths import NARROW
from ..prepare.marginals import bounded, standardised

_ROWS_PER_COLUMN = 3
_ROWS_PER_FACTOR, _MAX_FACTORS = 10, 20
_CURVED_FACTORS, _MAX_ORDER, _ROWS_PER_CURVE = 3, 7, 40
_MAX_COLUMNS_CHECKED, _MAX_PREDICTORS = 100, 256
# Imperfect regressions leave up to this squared correlation between columns with a common neighbour, which is
# discounted. If that neighbour is discrete the correlation is real, and is discounted only above this degree.
_MISFIT, _FEW_SPOKES = 0.002, 12
# The median of n r^2 is 0.45 for independent columns.
_PERVASIVE = 1.0


def leftover_dependence(
    scores: Tensor,
    residuals: Tensor,
    neighbours: list[tuple[int, ...]],
    columns: list[int],
    is_discrete: list[bool],
    free_share: float,
) -> float:
    """A z-score for how well `columns` are predicted by the others, beyond their neighbours.

    `scores` and `residuals` are (D, n), with a mean square of 1 and `free_share` of their rows' freedom. This
    pools each column's score test for a ridge regression.
    In a wide table, even samples of the columns stand for all.
    """
    dim, count = scores.shape
    checked, others = (
        columns[:: -(-dim // _MAX_COLUMNS_CHECKED)],
        np.arange(0, dim, -(-dim // _MAX_PREDICTORS)),
    )
    predictors = scores[others]
    correlations, fits = ((part @ predictors.T / count).numpy() for part in (predictors, residuals[checked]))
    next_to = defaultdict(list)
    for place, other in enumerate(others):
        for k in neighbours[other]:
            next_to[k].append(place)
    total = 0.0
    for column, fit in zip(checked, fits, strict=True):
        given = scores[list(neighbours[column])]
        rest = (others[:, None] != [column, *neighbours[column]]).all(axis=1)
        root = orthonormalising(given @ given.T / count)
        across = root @ (given @ predictors.T) / count
        left = (correlations - (across.T @ across).numpy()) * rest * rest[:, None]
        siblings = list(
            {
                place
                for k in neighbours[column]
                if not is_discrete[k] or len(next_to[k]) > _FEW_SPOKES
                for place in next_to[k]
            }
        )
        observed = (np.sum(fit[rest] ** 2) - _MISFIT * left.diagonal()[siblings].sum()) * (
            count * free_share - 1 - len(given)
        )
        total += float((observed - left.trace()) / (math.sqrt(2 * np.sum(left**2)) + 1e-6))
    return total / math.sqrt(max(len(checked), 1))


def is_pervasive(residuals: Tensor, free_share: float) -> bool:
    """Whether most pairs of `residuals`, (D, n), are correlated, which a few missed edges cannot explain."""
    dim, count = residuals.shape
    sample = residuals[:: -(-dim // _MAX_PREDICTORS)]
    return float((sample @ sample.T / count).square().median()) > max(
        _PERVASIVE / max(count * free_share, 1), _MISFIT / 2
    )


def leading_axes(scores: NDArray[np.float32]) -> NDArray[np.float32]:
    """(D, k): the principal axes of `scores`, (D, n), that stand above the noise, or else the first."""
    dim, count = scores.shape
    most = max(min(count // _ROWS_PER_FACTOR, _MAX_FACTORS), 1)
    axes, lengths, _ = randomized_svd(scores, most, n_iter=7, random_state=0)
    # Independent columns give singular values up to this edge of the Marchenko-Pastur law.
    return np.array(axes[:, : max(np.count_nonzero(lengths > np.sqrt(count) + np.sqrt(dim)), 1)], order="C")


class Confounders:
    """Regressors that stand for all other columns: those themselves, or else their principal components."""

    def __init__(self, functions: Tensor) -> None:
        self._scores, self._sizes = functions[:, 0], functions[:, 1]
        dim, count = self._scores.shape
        if dim > min(count // _ROWS_PER_COLUMN, NARROW):
            self._loadings = torch.from_numpy(leading_axes(self._scores.numpy()))
        else:
            self._loadings = torch.eye(dim, dtype=functions.dtype, device=functions.device)
        self._factors, self._total_size = self._loadings.T @ self._scores, self._sizes.sum(dim=0)
        # Nonlinear functions of a column depend on nonlinear functions of a strong factor.
        leading = self._factors[: _CURVED_FACTORS * (len(self._factors) < dim)].numpy()
        order = min(functions.shape[1], _MAX_ORDER, 1 + count // (_ROWS_PER_CURVE * max(len(leading), 1)))
        curves = np.polynomial.chebyshev.chebvander(bounded(standardised(leading)), order)[..., 1:]
        # They must not span the factor itself. Beside the factor without a pair, that would give away the
        # pair's weighted sum, and conditioning on the sum would link the two.
        curves = residuals_on(leading.astype(float), standardised(curves.swapaxes(1, 2).reshape(-1, count)))
        self._curves = torch.from_numpy(curves.astype(np.float32))
        self.terms = len(self._factors) + len(self._curves) + 1

    def without(self, known: Tensor) -> Tensor:
        """(B, terms, n), from the columns outside each row of `known`. The last is for a common variance."""
        factors = torch.baddbmm(self._factors, self._loadings[known].mT, self._scores[known], alpha=-1)
        size = (self._total_size - self._sizes[known].sum(dim=1)) * (known.shape[1] < len(self._sizes))
        return torch.cat([factors, self._curves.expand(len(known), -1, -1), size[:, None]], dim=1)
