"""Applies the remedies: what is left of each column, and what its functions must still be regressed on."""

import numpy as np
from numpy.typing import NDArray

from ..helpers.checks import MIN_ROWS
from ..helpers.trouble import InputError, Terms
from .covariates import Covariates, covariates_of
from .marginals import Floats, are_lumpy, bounded, normal_scores, occupied_rows, standardised
from .past import Past
from .rows import Remedies, Rows, gaps_in
from .shares import check_shares, log_ratios, with_common_level

# A sum of three squared z-scores that chance passes once in a thousand columns.
_CLEAR_MISFIT = 16.3
# Spreads are fitted too, where a regressor has this many rows and they plainly differ.
_ROWS_PER_SPREAD, _CLEAR_SPREADS, _LEAST_SPREAD = 30, 4.0, 0.3
_NOTHING_LEFT = 1e-5
_FEWER_LABELS = Terms(
    "check that the labels in adjust and group repeat, or condition on less",
    "check that the labels in --adjust and --group repeat, or condition on less",
)


def remedied(rows: Rows, remedies: Remedies, rng: np.random.Generator) -> tuple[Floats, Covariates | None]:
    """Every row keeps its place. A cell that a remedy cannot use becomes a gap."""
    values = rows.values
    if remedies.compositional:
        check_shares(values, rows.names)
        values = log_ratios(values, rng)
    covariates = None
    if remedies.columns or remedies.time_series:
        values, covariates = _conditioned(values, rows, remedies)
    return with_common_level(values, rng) if remedies.compositional else values, covariates


def _conditioned(values: Floats, rows: Rows, remedies: Remedies) -> tuple[Floats, Covariates]:
    for name in remedies.columns:
        values = np.where(gaps_in(rows.others[name])[:, None], np.nan, values)
    group = None if remedies.group is None else rows.others[remedies.group]
    covariates = covariates_of([rows.others[name] for name in remedies.adjust], group, values)
    # A level's only row says nothing.
    values = np.where((np.bincount(covariates.labels) < 2)[covariates.labels, None], np.nan, values)
    past = Past(len(values), covariates.groups) if remedies.time_series else None
    _check_freedom(values if past is None else past.with_a_past(values), covariates, past)
    scaled = values if remedies.compositional else _on_additive_scales(values, covariates, past)
    if past:
        left, covariates = past.innovations(scaled, covariates)
    else:
        left = covariates.column_residuals(scaled)
    sizes = [np.nan_to_num(np.fmax.reduce(part) - np.fmin.reduce(part)) for part in (left, scaled)]
    explained = (sizes[0] <= _NOTHING_LEFT * sizes[1]) | (sizes[1] == 0)
    if not (past or remedies.compositional):
        left = _with_even_spread(left, covariates)
    # A shift would order tied values by the covariates alone. Their functions are regressed all the same.
    left = np.where(are_lumpy(values) & ~np.isnan(left), values, left)
    return np.where(explained, 0 * left, left), covariates


def _check_freedom(values: Floats, covariates: Covariates, past: Past | None) -> None:
    usable = occupied_rows(values)
    if (
        free := usable.sum() - max(covariates.at(usable).terms, 0) - (past.lags + 6 if past else 0)
    ) < MIN_ROWS:
        raise InputError(
            f"conditioning leaves the worth of {max(free, 0):.0f} of {len(values):,} rows, "
            f"and {MIN_ROWS} are needed",
            _FEWER_LABELS if covariates.terms else "a time series needs more rows",
        )


def _misfit(values: Floats, covariates: Covariates, past: Past | None) -> Floats:
    """How clearly each column's residuals still lean on its fit, in their middle or their spread."""
    if past:
        values, covariates = (
            past.with_a_past(values),
            covariates._replace(own=past.earlier(values, past.lags)),
        )
    left = covariates.column_residuals(values)
    residual, fit = (bounded(normal_scores(part)) for part in (left, values - left))
    pairs = ((residual, fit), (residual**2, fit), (residual**2, fit**2))
    sums = [(standardised(first, 0) * standardised(second, 0)).sum(axis=0) for first, second in pairs]
    return np.asarray(np.square(sums).sum(axis=0) / np.maximum((~np.isnan(left)).sum(axis=0), 1))


def _logs(values: Floats) -> Floats:
    return np.log(values, out=values.copy(), where=~(values <= 0).any(axis=0))


def _on_additive_scales(values: Floats, covariates: Covariates, past: Past | None) -> Floats:
    """Each column as it is or, if the covariates plainly do not shift it so, as logs or normal scores."""
    best, least = values.copy(), _misfit(values, covariates, past)
    for rescaled in (_logs, normal_scores):
        if not len(columns := np.flatnonzero(least > _CLEAR_MISFIT)):
            break
        trial = rescaled(values[:, columns])
        misfit = _misfit(trial, covariates, past)
        better: NDArray[np.bool_] = misfit < least[columns] / 2
        best[:, columns[better]], least[columns[better]] = trial[:, better], misfit[better]
    return best


def _with_even_spread(left: Floats, covariates: Covariates) -> Floats:
    terms, seen = max(covariates.terms, 1), np.maximum((~np.isnan(left)).sum(axis=0), 1)
    if len(left) < _ROWS_PER_SPREAD * terms:
        return left
    sizes = np.abs(left)
    rest = covariates.column_residuals(sizes)
    mean = np.nansum(sizes, axis=0) / seen
    explained = np.nansum((sizes - rest - mean) ** 2, axis=0) * seen / (np.nansum(rest**2, axis=0) + 1e-300)
    uneven = (explained - terms) / np.sqrt(2 * terms) > _CLEAR_SPREADS + 4 / np.sqrt(terms)
    return np.divide(left, np.maximum(sizes - rest, _LEAST_SPREAD * mean), out=left, where=uneven)
