"""Prewhitening: fits a sparse vector autoregression to a time series, and keeps its innovations."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from ..helpers.memory import BLOCK_CELLS
from .covariates import Covariates, smooth_functions
from .marginals import Counts, Floats, bounded, normal_scores, standardised

_MAX_LAGS, _ROWS_PER_LAG = 7, 40
# With this many rows for each column, all columns' last values are tried together. Forward selection then
# adds up to the second number of predictors.
_ROWS_PER_COLUMN, _MAX_PICKED = 10, 8
_CHANCE = 0.005


class Autoregression:
    """The rows are one series in time order or, with `groups`, one series for each group."""

    def __init__(self, rows: int, groups: Counts | None) -> None:
        groups = np.zeros(rows, dtype=np.intp) if groups is None else groups
        order, here = np.argsort(groups, kind="stable"), np.arange(rows)
        continues = np.diff(groups[order], prepend=-1) == 0
        self._order, self._previous = order, np.empty(rows, dtype=np.intp)
        self._previous[order] = np.where(continues, np.roll(order, 1), order)
        self._starts = self._previous == here
        self._time = np.empty(rows)
        self._time[order] = here - np.maximum.accumulate(np.where(continues, 0, here))
        self.lags = int(np.clip(min(rows / _ROWS_PER_LAG, self._time.max() / 2), 1, _MAX_LAGS))

    def _trend(self) -> Floats:
        """(k, n): slow drift, which lags alone would leave."""
        return smooth_functions(self._time)

    def where_lag_is_known(self, values: Floats) -> Floats:
        """`values`, with NaN wherever the previous value is unknown."""
        return np.where(np.isnan(values[self._previous]) | self._starts[:, None], np.nan, values)

    def earlier(self, values: Floats, lags: int) -> Floats:
        """(D, lags, n), standardised. The last observation is carried forward over missing values."""
        ordered = values[self._order]
        known = ~np.isnan(ordered) | self._starts[self._order, None]
        sources = np.maximum.accumulate(known * np.arange(len(values))[:, None], axis=0)
        series = np.empty(values.shape)
        series[self._order] = np.take_along_axis(ordered, sources, axis=0)
        series, rows, result = standardised(series.T), self._previous, []
        for _ in range(lags):
            result.append(series[:, rows])
            rows = self._previous[rows]
        return np.stack(result, axis=1)

    def innovations(self, values: Floats, covariates: Covariates) -> tuple[Floats, Covariates]:
        """The residuals, and the covariates that nonlinear functions of them must still be regressed on.

        A column takes only the regressors that a test shows it to need. Each one adds estimation error to the
        residuals, and conditioning on a column with errors no longer separates its neighbours.
        """
        (rows, dim), target, lags = (
            values.shape,
            self.where_lag_is_known(values),
            self.earlier(values, self.lags),
        )
        curve, levels = bounded(self.earlier(normal_scores(values), 1)), lags[:, 0]
        own, spent = lags[:, :1], np.ones(dim)
        residuals = covariates._replace(own=own).column_residuals(target)
        whole_row = [levels[None]] if dim * _ROWS_PER_COLUMN <= rows else []
        for more in (
            lags[:, 1:2],
            lags[:, 2:],
            np.hstack([curve, curve**2]),
            self._trend()[None],
            *whole_row,
        ):
            wider = np.hstack([own, np.broadcast_to(more, (dim, *more.shape[1:]))])
            trial = covariates._replace(own=wider).column_residuals(target)
            before, after = (np.nansum(np.square(each), axis=0) for each in (residuals, trial))
            free = (~np.isnan(residuals)).mean(axis=0) * (rows - covariates.terms) - spent - more.shape[1]
            needed = (before - after) * free > after * chdtri(max(more.shape[1], 1), _CHANCE)
            if needed.any():
                wider[~needed, own.shape[1] :] = 0
                own, residuals, spent = (
                    wider,
                    np.where(needed, trial, residuals),
                    spent + needed * more.shape[1],
                )
        changes = self.earlier(residuals, 1)[:, 0]
        alone = standardised(covariates.residuals(levels[:, None], np.ones(levels.shape, dtype=bool))[:, 0])
        candidates = np.vstack([alone, changes, standardised(curve[:, 0] ** 2)]).astype(np.float32)
        active = np.arange(dim)
        for _ in range(min(_MAX_PICKED, rows // _ROWS_PER_LAG)):
            best, passing = _best_predictors(residuals[:, active], candidates)
            if not passing.any():
                break
            active = active[passing]
            own, spent[active] = np.hstack([own[passing], candidates[best[passing], None]]), spent[active] + 1
            residuals[:, active] = covariates._replace(own=own).column_residuals(target[:, active])
        fitted = np.nan_to_num(normal_scores(target - residuals).T)
        # Volatility clustering is shared between columns, and would look like dependence of their spreads.
        sizes = self.earlier(np.abs(normal_scores(residuals)), self.lags).mean(axis=1)
        still = np.stack([standardised((target - residuals).T), fitted, bounded(fitted) ** 2, sizes], axis=1)
        return residuals, covariates._replace(
            own=still.astype(np.float32), fitted_terms=spent.mean(), in_time_order=True
        )


def _best_predictors(residuals: Floats, candidates: NDArray[np.float32]) -> tuple[Counts, NDArray[np.bool_]]:
    """Each column's most correlated candidate, and whether chance would seldom give so good a one."""
    targets = standardised(residuals.T).astype(np.float32)
    best, sizes = np.empty(len(targets), dtype=np.intp), np.empty(len(targets))
    step = max(16 * BLOCK_CELLS // len(candidates), 1)
    for first in range(0, len(targets), step):
        products = np.abs(targets[first : first + step] @ candidates.T)
        best[first : first + step], sizes[first : first + step] = (
            products.argmax(axis=1),
            products.max(axis=1),
        )
    seen = np.maximum((~np.isnan(residuals)).sum(axis=0), 1)
    return best, sizes / np.sqrt(seen) > np.sqrt(2 * np.log(4 * len(candidates)))
