"""Compositional data: from shares, or counts with an arbitrary total, to the log abundances behind them.

The centred log-ratio (CLR) transform gives a row's log abundances up to a common level. Given the rest of the
row, that level is normal, with a mean and variance that follow from the precision matrix. So adding a draw of
it gives rows with the distribution of the abundances. Many precision matrices fit the log-ratios, and a
sparse one is taken.
"""

import numpy as np

from ..helpers.trouble import InputError, Terms
from ..numerics.least_squares import residuals_on
from ..numerics.widths import FULL_PRECISION
from .columns import Name, listed
from .marginals import Floats, standardised
from .sparse_precision import sparse_precision

_MIN_PARTS, _SWEEPS = 4, 25
# Imputing each column by itself weakens the links, so further Gibbs sweeps use the links found so far.
_REFITS, _LINKED_SWEEPS = 4, 6


def check_shares(values: Floats, names: list[Name]) -> None:
    remedy = Terms(
        "pass the shares or counts themselves", "give --compositional the shares or counts themselves"
    )
    if len(negative := np.flatnonzero((values < 0).any(axis=0))):
        raise InputError(f"shares cannot be negative, as some are in {listed(names, negative)}", remedy)
    if (parts := (values > 0).any(axis=0).sum()) < _MIN_PARTS:
        raise InputError(f"{parts} shares do not identify a graph", f"at least {_MIN_PARTS} are needed")
    filled = values[values.sum(axis=1) > 0]
    if not len(filled) or np.allclose(
        filled / filled.sum(axis=1, keepdims=True), filled[0] / filled[0].sum(), atol=0
    ):
        raise InputError("every row has the same shares, so there is no graph to find")


def _as_counts(shares: Floats) -> Floats | None:
    """The counts, if the rows are counts or were made from counts of which the least is 1."""
    if not (shares % 1).any():
        return shares
    counts = shares / np.where(shares > 0, shares, np.inf).min(axis=1, keepdims=True)
    small = counts[(counts > 1.01) & (counts < 20) & (shares == 0).any(axis=1, keepdims=True)]
    # Shares that were only rounded are multiples of one unit too, but of the same one in every row.
    units = (shares.sum(axis=1) / counts.sum(axis=1))[(shares == 0).any(axis=1)]
    if len(small) and np.mean(np.abs(small - small.round()) < 0.05) > 0.9 and np.ptp(np.log(units)) > 0:
        return np.asarray(counts.round())
    return None


def _redrawn(
    logs: Floats, prior: Floats, spread: Floats, counts: Floats, limit: float | None, rng: np.random.Generator
) -> Floats:
    """One Metropolis-Hastings step. Zeros lie under `limit` or, without one, counts are Poisson."""
    drawn, zero = prior + spread * rng.standard_normal(logs.shape), counts == 0
    if limit is not None:
        return np.where(zero & (drawn < limit), drawn, logs)
    # A zero is proposed by the prior, and a count by its likelihood.
    drawn[~zero] = np.log(rng.gamma(counts[~zero]))
    gain = np.where(
        zero, np.exp(logs) - np.exp(drawn), ((logs - prior) ** 2 - (drawn - prior) ** 2) / 2 / spread**2
    )
    return np.where(-rng.standard_exponential(logs.shape) < gain, drawn, logs)


def _log_rates(shares: Floats, rng: np.random.Generator) -> Floats:
    """Log abundances, with the zeros imputed by Gibbs sampling under a log-normal prior.

    Counts are taken to be Poisson, and other zeros to lie under the smallest share. Each row's total is drawn
    too, so that sequencing depth does not link the columns.
    """
    counts, limit = _as_counts(shares), None
    if counts is not None:
        logs = np.log(counts + 0.5)
    elif shares.all():
        return np.log(shares)
    else:
        counts, limit = shares, np.log(least := shares[shares > 0].min())
        logs = np.log(np.maximum(shares, least / 2))
    level = np.log(np.exp(logs).sum(axis=1, keepdims=True))
    for _ in range(_SWEEPS):
        centre, spread = (logs - level).mean(axis=0), (logs - level).std(axis=0).clip(min=0.05)
        weights = spread**-2
        level = ((logs - centre) @ weights + rng.standard_normal(len(logs)) * weights.sum() ** 0.5)[:, None]
        level /= weights.sum()
        logs = _redrawn(logs, level + centre, spread, counts, limit, rng)
    links = None
    for _ in range(_REFITS if logs.shape[1] <= FULL_PRECISION else 0):
        links = sparse_precision(_doubly_centred(logs), rng, links)
        precision = links - np.outer(*[links.sum(axis=1)] * 2) / links.sum()
        for column in np.tile(np.arange(len(precision)), _LINKED_SWEEPS):
            own, pull = precision[column, column], logs @ precision[column]
            prior = logs[:, column] - (pull - pull.mean()) / own
            logs[:, column] = _redrawn(logs[:, column], prior, own**-0.5, counts[:, column], limit, rng)
    return logs


def _doubly_centred(logs: Floats) -> Floats:
    centred = logs - logs.mean(axis=0)
    return np.asarray(centred - centred.mean(axis=1, keepdims=True))


def centred_log_ratios(values: Floats, rng: np.random.Generator) -> Floats:
    """Each row's logs, less their mean. A row or a column with nothing in it becomes NaN."""
    rows, parts = np.nan_to_num(values.sum(axis=1)) > 0, (values > 0).any(axis=0)
    result, logs = np.full(values.shape, np.nan), _log_rates(values[np.ix_(rows, parts)], rng)
    result[np.ix_(rows, parts)] = logs - logs.mean(axis=1, keepdims=True)
    return result


def with_common_level(ratios: Floats, rng: np.random.Generator) -> Floats:
    parts = ~np.isnan(ratios).all(axis=0)
    rows = ~np.isnan(ratios[:, parts]).any(axis=1)
    centred = _doubly_centred(ratios[np.ix_(rows, parts)])
    (count, dim), variances = centred.shape, centred.var(axis=0).clip(min=1e-12)
    weights = 1 / variances
    # In a wider table the level is just a weighted mean, whose error falls as 1 / D.
    if dim <= FULL_PRECISION:
        weights = sparse_precision(centred, rng).sum(axis=1)
    noise: Floats = rng.standard_normal(size=(count,))
    if count > 2 * dim:
        # The draw is made uncorrelated with the columns, so that it adds no sampling error to their links.
        noise = standardised(residuals_on(centred.T, noise[None])[0])
    level = noise / np.sqrt(weights.sum()) - centred @ weights / weights.sum()
    result = np.full(ratios.shape, np.nan)
    result[np.ix_(rows, parts)] = centred + level[:, None]
    return result
