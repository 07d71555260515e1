"""From shares or counts with an arbitrary total to the log abundances behind them.

A row shows those only up to a common level. Given the rest of the row, that level is normal with a mean and
variance that follow from the precision matrix, so a draw of it gives rows with the distribution of the
abundances themselves. Of the precision matrices that fit the shares, the sparsest is taken.
"""

import numpy as np

from ..helpers.trouble import InputError, Terms
from .columns import listed
from .marginals import Floats
from .sources import Name

_MIN_PARTS, _SWEEPS = 4, 25
# With more columns than these allow, the level is a weighted mean, whose error falls as 1 / D.
_ROWS_PER_PART, _MAX_PARTS = 3, 500
# In standard errors: the size beyond which an entry is taken for an edge, lowered by degrees.
_CUTS = np.geomspace(8, 2.5, 60)
# The search has local optima, so it runs from as many starts as make this many entries.
_ENTRIES, _MAX_STARTS = 2**16, 64


def check_shares(values: Floats, names: list[Name]) -> None:
    remedy = Terms(
        "pass the shares or counts themselves", "give --compositional the shares or counts themselves"
    )
    if len(negative := np.flatnonzero((values < 0).any(axis=0))):
        raise InputError(f"shares cannot be negative, as some are in {listed(names, negative)}", remedy)
    if (parts := (values > 0).any(axis=0).sum()) < _MIN_PARTS:
        raise InputError(f"{parts} shares do not identify a graph", f"at least {_MIN_PARTS} are needed")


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


def _log_rates(shares: Floats, rng: np.random.Generator) -> Floats:
    """A zero is a rate too small to show. Each is drawn, with its row's depth, so that depth leaves no trace.

    Counts are Poisson, and other zeros lie under the smallest share. The prior is log-normal in each column.
    """
    counts, zero = _as_counts(shares), shares == 0
    if counts is None and not zero.any():
        return np.log(shares)
    limit = np.log(shares[~zero].min())
    logs = np.log(np.where(zero, np.exp(limit) / 2, shares) if counts is None else counts + 0.5)
    level = np.log(np.exp(logs).sum(axis=1, keepdims=True))
    for _ in range(_SWEEPS):
        centre, spread = (logs - level).mean(axis=0), (logs - level).std(axis=0).clip(min=0.05)
        weights = spread**-2
        level = ((logs - centre) @ weights + rng.standard_normal(len(logs)) * weights.sum() ** 0.5)[:, None]
        level /= weights.sum()
        prior = level + centre
        drawn = prior + spread * rng.standard_normal(logs.shape)
        if counts is None:
            taken = zero & (drawn < limit)
        else:
            # Metropolis and Hastings: a zero is proposed by the prior, and a count by its likelihood.
            drawn[~zero] = np.log(rng.gamma(counts[~zero]))
            gain = ((logs - prior) ** 2 - (drawn - prior) ** 2) * (weights / 2)
            taken = -rng.standard_exponential(logs.shape) < np.where(zero, np.exp(logs) - np.exp(drawn), gain)
        logs = np.where(taken, drawn, logs)
    return logs


def log_ratios(values: Floats, rng: np.random.Generator) -> Floats:
    """Each row's logs, less their mean. A row or a column with nothing in it becomes NaN."""
    rows, parts = np.nan_to_num(values.sum(axis=1)) > 0, (values > 0).any(axis=0)
    result, logs = np.full(values.shape, np.nan), _log_rates(values[np.ix_(rows, parts)], rng)
    result[np.ix_(rows, parts)] = logs - logs.mean(axis=1, keepdims=True)
    return result


def _sparsest_completion(covariance: Floats, rows: int, start: Floats, rng: np.random.Generator) -> Floats:
    """The u for which the ratios' precision plus ``u u'`` has the fewest entries that chance cannot give."""
    dim = len(covariance)
    precision = (
        np.linalg.pinv(covariance + covariance.trace() / dim**2, hermitian=True) - 1 / covariance.trace()
    )
    errors = np.sqrt(np.outer(*[precision.diagonal().clip(min=1e-12)] * 2) / (rows - dim))
    u = start * rng.normal(1, 0.7, (min(max(_ENTRIES // dim**2, 1), _MAX_STARTS), dim))
    u[0], inverse = start, (1 - np.eye(dim)) / errors
    for cut in _CUTS:
        squares = np.square((precision + u[:, None] * u[..., None]) * inverse)
        weights = np.square(inverse / (1 + squares / cut**2))
        u = (u - ((weights * precision) @ u[..., None] / (weights @ u[..., None] ** 2 + 1e-300))[..., 0]) / 2
    best = u[np.argmin((squares / (squares + _CUTS[-1] ** 2)).sum(axis=(1, 2)))]
    return np.asarray(best * np.sign(best.sum()))


def with_common_level(ratios: Floats, rng: np.random.Generator) -> Floats:
    parts = ~np.isnan(ratios).all(axis=0)
    rows = ~np.isnan(ratios[:, parts]).any(axis=1)
    centred = ratios[np.ix_(rows, parts)]
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    (count, dim), variances = centred.shape, centred.var(axis=0).clip(min=1e-12)
    u = 1 / variances / np.sqrt((1 / variances).sum())
    if dim <= min(count // _ROWS_PER_PART, _MAX_PARTS):
        fitted = _sparsest_completion(centred.T @ centred / count, count, u, rng)
        # A level that is far less certain than any column is not identified.
        u = fitted if fitted.sum() ** 2 * variances.mean() > 0.1 else u
    result = np.full(ratios.shape, np.nan)
    result[np.ix_(rows, parts)] = centred + ((rng.standard_normal(count) - centred @ u) / u.sum())[:, None]
    return result
