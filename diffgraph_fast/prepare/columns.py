"""Finds the columns of a table that can be modelled, and refuses tables that have no density."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from ..helpers.trouble import InputError, Note, Terms
from .marginals import Floats

_COLLINEAR = 1e-6
# With fewer spare rows than this, columns can be collinear by chance.
_SPARE_ROWS = 10
_LEAVE_ONE_OUT = Terms("leave one of them out", "leave one of them out with --exclude")


def listed(names: Sequence[str | int], columns: Sequence[int] | NDArray[np.intp], most: int = 8) -> str:
    shown = ", ".join(repr(names[column]) for column in columns[:most])
    return shown + (f" and {len(columns) - most} more" if len(columns) > most else "")


def varying_columns(X: Floats) -> NDArray[np.bool_]:
    varying = X.max(axis=0) > X.min(axis=0)
    if not varying.any():
        raise InputError(Terms("every column of X is constant", "every column is constant"))
    return varying


def constant_columns_note(names: Sequence[str | int]) -> Note:
    return Note(f"constant, so without edges: {listed(names, range(len(names)), most=50)}")


def modelled_columns(X: Floats, varying: NDArray[np.intp], names: Sequence[str | int]) -> NDArray[np.intp]:
    """The `varying` columns, in an order that depends on their ranks and not on their positions.

    Random numbers are drawn in this order, so reordering a table cannot change its graph.
    """
    by_ranks: dict[bytes, int] = {}
    for column in varying.tolist():
        ranks = np.unique(X[:, column], return_inverse=True)[1]
        key = hashlib.sha256(min(ranks.tobytes(), (ranks.max() - ranks).tobytes())).digest()
        if key in by_ranks:
            raise InputError(
                f"columns {names[by_ranks[key]]!r} and {names[column]!r} are duplicates (each determines "
                "the other), so the data have no density",
                _LEAVE_ONE_OUT,
            )
        by_ranks[key] = column
    _check_not_collinear(X[:, varying], [names[column] for column in varying.tolist()])
    return np.array([by_ranks[key] for key in sorted(by_ranks)], dtype=np.intp)


def _check_not_collinear(X: Floats, names: Sequence[str | int]) -> None:
    count, dim = X.shape
    if dim < 3 or count < dim + _SPARE_ROWS:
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
            _LEAVE_ONE_OUT,
        )
