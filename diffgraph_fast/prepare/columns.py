"""Finds the columns of a table that can be modelled, and refuses tables that have no density."""

import csv
import hashlib
import io
import numbers
import shlex
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular
from scipy.special import gammaln

from ..helpers.trouble import InputError, Note, Terms
from .marginals import Floats, Ranks

Name = str | int

_COLLINEAR = 1e-6
# With fewer spare rows than this, columns can be collinear by chance.
_SPARE_ROWS = 10
# Columns with the same ranks are refused if chance would give a table such a pair less often than this.
_COINCIDENCE = 1e-3
LEAVE_OUT_OR_SHARES = Terms(
    "leave one of them out or, if all columns are shares of a total, pass compositional=True",
    "leave one of them out with --exclude or, if all columns are shares of a total, pass --compositional",
)


def listed(
    names: Sequence[str | int], columns: Sequence[int] | NDArray[np.intp] | None = None, most: int = 8
) -> str:
    columns = range(len(names)) if columns is None else columns
    shown = ", ".join(repr(names[column]) for column in columns[:most])
    return shown + (f" and {len(columns) - most} more" if len(columns) > most else "")


def is_position(column: object, count: int) -> TypeGuard[int]:
    return isinstance(column, numbers.Integral) and not isinstance(column, bool) and 0 <= int(column) < count


def conditioning_options(name: Name) -> tuple[Terms, Terms]:
    """How to adjust for a column, and how to group by it."""
    return (
        Terms(f"adjust=[{name!r}]", f"--adjust {str(name)!r}"),
        Terms(f"group={name!r}", f"--group {str(name)!r}"),
    )


def varying_columns(X: Floats) -> NDArray[np.bool_]:
    varying = np.fmax.reduce(X, axis=0) > np.fmin.reduce(X, axis=0)
    if not varying.any():
        raise InputError(Terms("every column of X is constant", "every column is constant"))
    return varying


def constant_columns_note(names: Sequence[str | int], adjusted: bool) -> Note:
    given = " given the covariates" if adjusted else ""
    return Note(f"constant{given}, so without edges: {listed(names, most=50)}")


def modelled_columns(
    X: Floats, ranks: Ranks, varying: NDArray[np.intp], names: Sequence[Name], are_codes: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """The `varying` columns, in an order that depends on their ranks and not on their positions.

    Random numbers are drawn in this order, so reordering a table cannot change its graph.
    """
    by_ranks: dict[bytes, list[int]] = {}
    duplicates = []
    for column in varying.tolist():
        below = ranks.below[column]
        dense = (np.bincount(below) > 0).cumsum()[below] - 1
        # A column and any decreasing function of it get the same key.
        key = hashlib.sha256(min(dense.tobytes(), (dense.max() - dense).tobytes())).digest()
        twins = by_ranks.setdefault(key, [])
        twins.append(column)
        if len(twins) == 2 and not _could_be_chance(dense[ranks.tied[column] > 0], len(varying)):
            duplicates.append(twins)
    if duplicates:
        raise _duplicates_error([[names[column] for column in twins] for twins in duplicates])
    ordered = [sorted(by_ranks[key], key=lambda column: X[:, column].tobytes()) for key in sorted(by_ranks)]
    distinct = sorted(twins[0] for twins in ordered if not are_codes[twins[0]])
    complete = np.flatnonzero(ranks.tied[varying].all(axis=0))
    # In a few complete rows, discrete columns can be collinear by chance too.
    if len(complete) >= max(len(varying) + _SPARE_ROWS, len(X) / 2):
        part = X[np.ix_(complete, np.array(distinct, dtype=np.intp))]
        if (np.ptp(part, axis=0) > 0).all():
            _check_not_collinear(part, [names[column] for column in distinct])
    return np.concatenate(ordered)


def _duplicates_error(groups: list[list[Name]]) -> InputError:
    shown = "; ".join(" and ".join(map(repr, group)) for group in groups)
    spare, fields = [name for group in groups for name in group[1:]], io.StringIO()
    csv.writer(fields, lineterminator="").writerow(spare)
    return InputError(
        f"columns {shown} are duplicates (each determines the other), so the data have no density",
        Terms(f"leave out {spare}", f"leave all but one out with --exclude {shlex.quote(fields.getvalue())}"),
    )


def _could_be_chance(ranks: NDArray[np.intp], dim: int) -> bool:
    """Whether a column has so few arrangements that another may share one, as in sparse counts."""
    log_arrangements = gammaln(len(ranks) + 1) - gammaln(np.bincount(ranks) + 1).sum()
    return bool(log_arrangements < np.log(dim * (dim - 1) / 2 / _COINCIDENCE))


def _check_not_collinear(X: Floats, names: Sequence[str | int]) -> None:
    count, dim = X.shape
    if dim < 3:
        return
    # Scaling rows keeps a linear relation, and stops a row of gross outliers from faking one.
    centred = X - np.median(X, axis=0)
    typical = np.array([np.median(np.abs(column[column != 0])) for column in centred.T])
    rows = np.column_stack([np.ones(count), centred / typical])
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=0)
    triangle = qr(rows, mode="raw", overwrite_a=True, check_finite=False)[1]
    for column in np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)[:1]:
        weights = solve_triangular(triangle[:column, :column], triangle[:column, column])[1:]
        others = listed(names, np.flatnonzero(np.abs(weights) > 100 * _COLLINEAR))
        raise InputError(
            f"column {names[column - 1]!r} is collinear with {others} (a linear combination of them), "
            "so the data have no density",
            LEAVE_OUT_OR_SHARES,
        )


def listed_pairs(pairs: Sequence[Sequence[Name]], most: int = 8) -> str:
    shown = ", ".join(f"{first!r} with {second!r}" for first, second in pairs[:most])
    return shown + f" and {len(pairs) - most:,} more" * (len(pairs) > most)
