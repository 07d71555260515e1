"""Tables that are not rows of free variables: correlation matrices, shares, and totals of other columns."""

import numpy as np

from ..helpers.trouble import InputError, Terms, notice
from ..numerics.least_squares import precision_matrix
from ..numerics.widths import DENSE
from .columns import LEAVE_OUT_OR_SHARES, Name, listed
from .marginals import Floats, normal_scores, standardised

# The row total counts as fixed if its spread is under the first share of what independent parts would give,
# and under the second share of its mean.
_OF_THE_PARTS, _OF_THE_SIZE = 0.15, 0.05
# Counts follow their total if the totals' deciles differ by the first factor, and this share of the
# largest columns has this correlation with the total of the others. Ratings stay under the last count.
_DEPTHS, _FOLLOWERS, _FOLLOWING, _ABOVE_RATINGS = 2.0, 0.8, 0.25, 20
_FEWEST_PARTS, _LARGEST_PARTS, _LEAST_DEPTH = 5, 30, 20
_COMPOSITIONAL = Terms("compositional=True", "--compositional")
_SAMPLED_ROWS, _MIN_ROWS, _SUSPECTS, _EXPLAINED = 2000, 30, 5, 0.6


def refuse_matrices(values: Floats) -> None:
    """Refuses a symmetric matrix, whether it is whole or has one triangle left blank."""
    if values.shape[0] != values.shape[1] or len(values) < 3:
        return
    off_diagonal = ~np.eye(len(values), dtype=bool)
    filled = np.where(np.isnan(values), values.T, values)
    if np.isfinite(filled[off_diagonal]).all() and filled[off_diagonal].any():
        rounding = 1e-3 * np.abs(filled[off_diagonal]).max()
        if np.allclose(filled[off_diagonal], filled.T[off_diagonal], rtol=0, atol=rounding):
            kind = "covariance" if (np.abs(filled.diagonal() - 1) > 1e-3).any() else "correlation"
            kind = kind if np.nan_to_num(filled.diagonal(), nan=1).all() else "distance or adjacency"
            raise InputError(
                f"this is a {kind} matrix, and the method needs the rows that it was computed from",
                "give a table with one row for each observation",
            )


def _sampled(values: Floats, rows: int) -> Floats:
    return values[:: max(len(values) // rows, 1)]


def notice_shares(values: Floats) -> bool:
    sample = _sampled(values, _SAMPLED_ROWS // 4)
    sample = sample[sample.sum(axis=1) > 0]
    if len(sample) < 10 or sample.shape[1] < 3 or sample.min() < 0:
        return False
    totals = sample.sum(axis=1)
    if totals.std() >= min(_OF_THE_PARTS * np.sqrt(sample.var(axis=0).sum()), _OF_THE_SIZE * totals.mean()):
        _notice_depths(sample)
        return False
    notice(
        f"every row sums to about {totals.mean():.3g}, and a fixed total links all of its shares",
        Terms.filled("pass {} for the graph of the amounts behind the shares", _COMPOSITIONAL),
    )
    return True


def _notice_depths(sample: Floats) -> None:
    """Of raw counts that rise and fall together with their row's total, as with the depth of sequencing."""
    totals, (rows, dim) = sample.sum(axis=1), sample.shape
    low, high = np.quantile(totals, (0.1, 0.9))
    if dim < _FEWEST_PARTS or rows < _MIN_ROWS or high < _DEPTHS * low or (sample[:_MIN_ROWS] % 1).any():
        return
    parts = sample[:, np.argsort(-sample.sum(axis=0))[:_LARGEST_PARTS]]
    if np.median(parts.max(axis=0)) <= _ABOVE_RATINGS or low < _LEAST_DEPTH:
        return
    own, others = (standardised(normal_scores(each), 0) for each in (parts, totals[:, None] - parts))
    if np.mean((own * others).mean(axis=0) > _FOLLOWING) >= _FOLLOWERS:
        choice = (
            "if the total is arbitrary, as a sequencing depth is, it links the columns, and {} gives the "
            "graph without it. If the total is part of what you study, leave it"
        )
        notice(
            f"these are counts that rise and fall with their row's total, which varies widely ({low:,.0f} to "
            f"{high:,.0f} in most rows)",
            Terms.filled(choice, _COMPOSITIONAL),
        )


def _unit(column: Floats) -> float:
    """The last decimal place that the values use."""
    for places in range(7):
        # The first rows settle most tries.
        scaled = (part * 10**places for part in (column[:_MIN_ROWS], column))
        if all(np.allclose(part, part.round(), rtol=1e-7, atol=1e-6) for part in scaled):
            return 10.0**-places
    return 1e-6


def _total_kind(total: Floats, parts: Floats) -> str | None:
    """Whether `total` is the "sum" or the "mean" of `parts`, up to rounding and a constant."""
    whole = ~np.isnan(total + parts.sum(axis=1))
    total, parts = total[whole], parts[whole]
    if len(total) < _MIN_ROWS or len(np.unique(total)) < 3:
        return None
    unit, rounding = _unit(total), _unit(parts) % 1
    for kind, factor in (("sum", 1), ("mean", 1 / parts.shape[1])):
        rest = total - factor * parts.sum(axis=1)
        # Coarse ratings can stay within half a step of two others' mean by agreeing with them.
        coarse = total.std() < 3 * unit and parts.shape[1] < 3
        allowed = (unit + factor * parts.shape[1] * rounding) * (1 + 1e-6)
        if np.ptp(rest) <= allowed and not coarse and rest.var() < (1 - _EXPLAINED) * total.var():
            return kind
    return None


def _suspects(sample: Floats) -> list[tuple[int, Floats]]:
    """Columns that others explain, each with the sign of every column that has a large part in it."""
    (rows, dim), filled = sample.shape, np.nan_to_num(sample)
    spreads = filled.std(axis=0)
    if rows < dim + 10 or dim > DENSE:
        # Too wide for a regression, so only a total of all other columns is looked for.
        fits = np.abs(standardised(sample, 0).T @ standardised(filled.sum(axis=1)))
        return [(int(column), 1.0 * (np.arange(dim) != column)) for column in np.argsort(-fits)[:_SUSPECTS]]
    scores = standardised(sample, 0)
    precision = precision_matrix(scores.T)
    powers, suspects = precision.diagonal() * np.square(scores).mean(axis=0), []
    for column in np.argsort(-powers)[:_SUSPECTS]:
        if powers[column] * (1 - _EXPLAINED) > 1:
            slopes = -precision[column] / np.where(spreads > 0, spreads, np.inf) * (np.arange(dim) != column)
            suspects.append((int(column), np.sign(slopes) * (np.abs(slopes) > 0.4 * np.abs(slopes).max())))
    return suspects


def refuse_totals(values: Floats, names: list[Name]) -> None:
    sample = _sampled(values, max(_SAMPLED_ROWS, 2 * values.shape[1]))
    for column, signs in _suspects(sample) if len(sample) >= _MIN_ROWS else ():
        parts = np.flatnonzero(signs)
        if len(parts) > 1 and (kind := _total_kind(sample[:, column], sample[:, parts] * signs[parts])):
            if (signs <= 0).all():
                cause = (
                    f"columns {listed(names, np.append(column, parts))} have a constant sum, up to rounding"
                )
                raise InputError(f"{cause}, so the data have no density", LEAVE_OUT_OR_SHARES)
            raise InputError(
                f"column {names[column]!r} is the {kind} of {listed(names, parts)}, up to rounding, so it is "
                "collinear with them and the data have no density",
                Terms("leave it out", "leave it out with --exclude"),
            )
