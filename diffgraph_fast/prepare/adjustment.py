"""Applies `Adjustments`: covariates, fixed effects, autoregression and the log-ratio transform."""

import numpy as np
from numpy.typing import NDArray

from ..helpers.checks import MIN_ROWS
from ..helpers.trouble import InputError, Terms
from .autoregression import Autoregression
from .compositional import centred_log_ratios, check_shares, with_common_level
from .covariates import Covariates, covariates_of
from .marginals import Floats, Ranks, bounded, normal_scores, standardised
from .missing import is_missing, occupied_rows
from .rows import Adjustments, Rows

# The 0.999 quantile of chi-squared with 3 degrees of freedom.
_CLEAR_MISFIT = 16.3
# Heteroscedasticity is corrected if there are this many rows for each regressor, and its z-score is above the
# second number. No row's fitted spread may be under the last share of the mean spread.
_ROWS_PER_SPREAD, _CLEAR_SPREADS, _LEAST_SPREAD = 30, 4.0, 0.3
_NOTHING_LEFT = 1e-5
_FEWER_LABELS = Terms(
    "check that the labels in adjust and group repeat, or condition on less",
    "check that the labels in --adjust and --group repeat, or condition on less",
)


def adjusted(
    rows: Rows, adjustments: Adjustments, rng: np.random.Generator
) -> tuple[Floats, Covariates | None]:
    """The adjusted values, and the covariates that nonlinear functions of them must still be regressed on.

    Every row keeps its place. A cell that cannot be adjusted becomes NaN.
    """
    values = rows.values
    if adjustments.compositional:
        check_shares(values, rows.names)
        values = centred_log_ratios(values, rng)
    covariates = None
    if adjustments.columns or adjustments.time_series:
        values, covariates = _conditioned(values, rows, adjustments)
    return with_common_level(values, rng) if adjustments.compositional else values, covariates


def _conditioned(values: Floats, rows: Rows, adjustments: Adjustments) -> tuple[Floats, Covariates]:
    for name in adjustments.columns:
        values = np.where(is_missing(rows.covariates[name])[:, None], np.nan, values)
    group = None if adjustments.group is None else rows.covariates[adjustments.group]
    covariates = covariates_of([rows.covariates[name] for name in adjustments.adjust], group, values)
    # A label that has one row fits it exactly, so that row holds no information.
    values = np.where((np.bincount(covariates.labels) < 2)[covariates.labels, None], np.nan, values)
    series = Autoregression(len(values), covariates.groups) if adjustments.time_series else None
    _check_freedom(values if series is None else series.where_lag_is_known(values), covariates, series)
    scaled = values if adjustments.compositional else _on_additive_scales(values, covariates, series)
    if series:
        residuals, covariates = series.innovations(scaled, covariates)
    else:
        residuals = covariates.column_residuals(scaled)
    sizes = [np.nan_to_num(np.fmax.reduce(part) - np.fmin.reduce(part)) for part in (residuals, scaled)]
    explained = (sizes[0] <= _NOTHING_LEFT * sizes[1]) | (sizes[1] == 0)
    if not (series or adjustments.compositional):
        residuals = _with_even_spread(residuals, covariates)
    # Discrete columns stay as they are, since their residuals would order tied values by the covariates.
    is_discrete = Ranks.of(values).are_discrete() | (rows.level_counts > 0)
    residuals = np.where(is_discrete & ~np.isnan(residuals), values, residuals)
    return np.where(explained, 0 * residuals, residuals), covariates


def _check_freedom(values: Floats, covariates: Covariates, series: Autoregression | None) -> None:
    usable = occupied_rows(values)
    if (
        free := usable.sum() - max(covariates.at(usable).terms, 0) - (series.lags + 6 if series else 0)
    ) < MIN_ROWS:
        raise InputError(
            f"conditioning leaves the worth of {max(free, 0):.0f} of {len(values):,} rows, "
            f"and {MIN_ROWS} are needed",
            _FEWER_LABELS if covariates.terms else "a time series needs more rows",
        )


def _misfit(values: Floats, covariates: Covariates, series: Autoregression | None) -> Floats:
    """A chi-squared statistic for each column: do the mean or spread of its residuals depend on the fit?"""
    if series:
        values, covariates = (
            series.where_lag_is_known(values),
            covariates._replace(own=series.earlier(values, series.lags)),
        )
    residuals = covariates.column_residuals(values)
    residual, fit = (bounded(normal_scores(part)) for part in (residuals, values - residuals))
    pairs = ((residual, fit), (residual**2, fit), (residual**2, fit**2))
    sums = [(standardised(first, 0) * standardised(second, 0)).sum(axis=0) for first, second in pairs]
    return np.asarray(np.square(sums).sum(axis=0) / np.maximum((~np.isnan(residuals)).sum(axis=0), 1))


def _logs(values: Floats) -> Floats:
    return np.log(values, out=values.copy(), where=~(values <= 0).any(axis=0))


def _on_additive_scales(values: Floats, covariates: Covariates, series: Autoregression | None) -> Floats:
    """Each column as it is or, if an additive model clearly misfits that, as logs or normal scores."""
    best, least = values.copy(), _misfit(values, covariates, series)
    for rescaled in (_logs, normal_scores):
        if not len(columns := np.flatnonzero(least > _CLEAR_MISFIT)):
            break
        trial = rescaled(values[:, columns])
        misfit = _misfit(trial, covariates, series)
        better: NDArray[np.bool_] = misfit < least[columns] / 2
        best[:, columns[better]], least[columns[better]] = trial[:, better], misfit[better]
    return best


def _with_even_spread(residuals: Floats, covariates: Covariates) -> Floats:
    """Divides residuals by their fitted size, where Glejser's test finds that the covariates change it."""
    terms, seen = max(covariates.terms, 1), np.maximum((~np.isnan(residuals)).sum(axis=0), 1)
    if len(residuals) < _ROWS_PER_SPREAD * terms:
        return residuals
    sizes = np.abs(residuals)
    rest = covariates.column_residuals(sizes)
    mean = np.nansum(sizes, axis=0) / seen
    explained = np.nansum((sizes - rest - mean) ** 2, axis=0) * seen / (np.nansum(rest**2, axis=0) + 1e-300)
    uneven = (explained - terms) / np.sqrt(2 * terms) > _CLEAR_SPREADS + 4 / np.sqrt(terms)
    return np.divide(residuals, np.maximum(sizes - rest, _LEAST_SPREAD * mean), out=residuals, where=uneven)
