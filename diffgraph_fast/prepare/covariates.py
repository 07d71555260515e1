"""Covariates: what every column is regressed on, such as fixed effects, splines and lagged values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import fdtrc
from sklearn.preprocessing import SplineTransformer

from ..helpers.memory import BLOCK_CELLS
from ..helpers.trouble import InputError, Terms
from ..numerics.least_squares import LeastSquares, residuals_on
from .marginals import Counts, Floats, normal_scores, standardised

# A numeric covariate with at most this many values is categorical. So is one of whole numbers, if an F test
# shows that its levels fit better than a spline.
_FEW_VALUES, _ROWS_PER_LEVEL, _BEYOND_CHANCE = 8, 3, 1e-3
_MAX_KNOTS, _MAX_REGRESSORS, _SAMPLED_COLUMNS = 10, 1000, 100


def codes_of(column: NDArray) -> Counts:
    return np.unique(column, return_inverse=True)[1]


def smooth_functions(column: Floats) -> Floats:
    """(k, n): the column itself, and a cubic spline in its normal scores."""
    scores = np.nan_to_num(normal_scores(column[:, None]))
    knots = np.unique(
        np.quantile(scores, np.linspace(0, 1, min(max(round(len(column) ** 0.25), 2), _MAX_KNOTS)))
    )
    if len(knots) < 2:
        return np.empty((0, len(column)))
    spline = SplineTransformer(knots=knots[:, None], include_bias=False).fit_transform(scores)
    return standardised(np.vstack([column, spline.T]))


class Covariates(NamedTuple):
    labels: Counts  # (n,): the fixed effect with the most levels, which is removed by demeaning
    shared: Floats  # (k, n): the other regressors of all columns
    own: NDArray[np.floating] | None = None  # (D, m, n): each column's own, from its autoregression
    fitted_terms: float = 0.0  # the degrees of freedom that fitting `own` took
    groups: Counts | None = None
    in_time_order: bool = False

    @classmethod
    def none(cls, rows: int) -> "Covariates":
        return cls(np.zeros(rows, dtype=np.intp), np.empty((0, rows)))

    @property
    def terms(self) -> float:
        """The degrees of freedom that they take, beyond a mean's."""
        own = 0 if self.own is None else self.own.shape[1]
        return len(np.unique(self.labels)) - 1 + len(self.shared) + own + self.fitted_terms

    def at(self, rows: NDArray | slice, columns: NDArray | slice = slice(None)) -> "Covariates":
        return self._replace(
            labels=self.labels[rows],
            shared=self.shared[:, rows],
            own=None if self.own is None else self.own[columns][..., rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def residuals(self, functions: NDArray, seen: NDArray[np.bool_]) -> NDArray:
        """The residuals of `functions`, (D, K, n), in the cells that are `seen`, (D, n), and 0 elsewhere."""
        (dim, terms, rows), result = functions.shape, np.empty_like(functions)
        members = csr_array((np.ones(rows), (codes_of(self.labels), np.arange(rows))))
        alike = self.own is None and (seen == seen[:1]).all()
        step = max(BLOCK_CELLS // (rows * (terms + (0 if alike else len(self.shared) + 8))), 1)
        regression = None
        for first in range(0, dim, step):
            block = slice(first, first + step)
            mask = seen[:1] if alike else seen[block]
            if regression is None or not alike:
                design = np.broadcast_to(self.shared, (len(mask), *self.shared.shape))
                design = design if self.own is None else np.concatenate([design, self.own[block]], axis=1)
                regression = LeastSquares(_demeaned(design, mask, members))
            targets = _demeaned(functions[block], mask, members)
            result[block] = regression.solve(targets.reshape(len(mask), -1, rows))[1].reshape(targets.shape)
        return result

    def column_residuals(self, values: Floats) -> Floats:
        """The same for a table, (n, D), whose missing values stay NaN."""
        seen = ~np.isnan(values.T)
        return np.where(seen, self.residuals(values.T[:, None], seen)[:, 0], np.nan).T


def _demeaned(functions: NDArray, seen: NDArray[np.bool_], members: csr_array) -> Floats:
    functions = np.where(seen[:, None], functions, 0).astype(np.float64, copy=False)
    if functions.size:
        sums = (members @ functions.reshape(-1, members.shape[1]).T).T.reshape(*functions.shape[:2], -1)
        means = sums / np.maximum(members @ seen.T, 1).T[:, None]
        functions -= means[..., members.tocsc().indices] * seen[:, None]
    return functions


def level_effects(codes: Counts, scores: Floats, smooth: Floats) -> tuple[Floats, Floats]:
    """The share of each column's variance that levels explain beyond `smooth`, (k, n), and its p-value.

    `scores` is (n, D), standardised and complete. The share is corrected for what chance gives.
    """
    rows, sizes = len(codes), np.bincount(codes)
    extra, free = len(sizes) - 1 - len(smooth), rows - len(sizes)
    if extra < 1 or free < 1:
        return np.zeros(scores.shape[1]), np.ones(scores.shape[1])
    sums = csr_array((np.ones(rows), (codes, np.arange(rows)))) @ scores
    between, total = (sums**2 / sizes[:, None]).sum(axis=0), np.square(scores).sum(axis=0) + 1e-9
    fitted = np.square(scores.T - residuals_on(smooth, scores.T)).sum(axis=1)
    beyond, within = (between - fitted).clip(min=0), (total - between).clip(min=1e-9) / free
    return (beyond - extra * within) / total, fdtrc(extra, free, beyond / extra / within)


def _is_label(column: NDArray, values: Floats) -> bool:
    codes = codes_of(column)
    if column.dtype.kind == "U" or codes.max() < _FEW_VALUES:
        return True
    if np.nansum(column % 1) or (codes.max() + 1) * _ROWS_PER_LEVEL > len(column):
        return False
    scores = standardised(normal_scores(values[:, :: -(-values.shape[1] // _SAMPLED_COLUMNS)]), axis=0)
    smooth = smooth_functions(column)
    p_values = level_effects(codes, scores, smooth)[1]
    return bool(codes.max() <= len(smooth) or p_values.min() * len(p_values) < _BEYOND_CHANCE)


def covariates_of(columns: Sequence[NDArray], group: NDArray | None, values: Floats) -> Covariates:
    """For the table `values`. It must be NaN in every row in which a covariate is missing."""
    groups = None if group is None else codes_of(group)
    labels, shared = [] if groups is None else [groups], [np.empty((0, len(values)))]
    for column in columns:
        if _is_label(column, values):
            labels.append(codes_of(column))
        else:
            shared.append(smooth_functions(column))
    largest, *rest = sorted(labels, key=np.max, reverse=True) or [np.zeros(len(values), dtype=np.intp)]
    if (count := sum(map(np.max, rest))) > _MAX_REGRESSORS:
        raise InputError(
            f"the smaller labels have {count:,} levels in all, and at most {_MAX_REGRESSORS:,} are taken",
            Terms("adjust for fewer", "give --adjust fewer"),
        )
    shared += [standardised(1.0 * (codes == np.arange(codes.max())[:, None])) for codes in rest]
    return Covariates(largest, np.vstack(shared), groups=groups)
