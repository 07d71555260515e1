"""From what `fit` is given to rows of numbers, and the form in which a model gets them."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data
from torch import Tensor

from ..helpers.checks import MIN_ROWS, check_choice
from ..helpers.text import column_names
from ..helpers.trouble import InputError, Terms, notice
from .columns import listed
from .covariates import Covariates
from .marginals import Floats
from .sources import Name, opened
from .totals import refuse_matrices

_TURN = tuple(f" (if the rows are variables, pass {flag})" for flag in ("transpose=True", "--transpose"))


class Remedies(NamedTuple):
    adjust: tuple[Name, ...] = ()
    group: Name | None = None
    time_series: bool = False
    compositional: bool = False

    @classmethod
    def checked(cls, adjust: Any, group: Any, time_series: Any, compositional: Any) -> "Remedies":
        several = isinstance(adjust, Iterable) and not isinstance(adjust, str)
        names = tuple(dict.fromkeys(adjust if several else [] if adjust is None else [adjust]))
        for name in (*names, *([] if group is None else [group])):
            if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
                raise TypeError(f"adjust and group take the names or positions of columns, not {name!r}")
        for name, flag in (("time_series", time_series), ("compositional", compositional)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
        return cls(tuple(name for name in names if name != group), group, time_series, compositional)

    @property
    def columns(self) -> tuple[Name, ...]:
        return self.adjust if self.group is None else (self.group, *self.adjust)


class Rows(NamedTuple):
    values: Floats  # (n, D): flattened, in their own units, and NaN in gaps
    shape: tuple[int, ...]  # that a row had
    names: list[Name]
    others: dict[Name, NDArray]  # the columns that are not nodes

    def at(self, rows: NDArray) -> "Rows":
        others = {name: column[rows] for name, column in self.others.items()}
        return self._replace(values=self.values[rows], others=others)


class Prepared(NamedTuple):
    data: Tensor  # (n, ...): what the model is trained on, with NaN in gaps
    columns: NDArray[np.intp]  # the position among the rows' columns of each column of `data`
    varying: NDArray[np.bool_]  # for each of the rows' columns
    rows: Rows  # those that `data` holds
    values: Floats  # the same after the remedies
    covariates: Covariates | None = None


def checked_rows(estimator: BaseEstimator, X: Any, remedies: Remedies, missing: str, transpose: bool) -> Rows:
    """As scikit-learn asks, this also records the number and names of the columns on `estimator`."""
    check_choice("missing", missing, ("raise", "drop", "use"))
    X, names, others = opened(X, remedies.columns, transpose)
    shape = tuple(getattr(X, "shape", ())[1:])
    images = len(shape) > 1
    if images and remedies != Remedies():
        raise InputError("adjust, group, time_series and compositional are for tables, and X holds images")
    # Tables are ranked in float64. Images are many and go to the model as they are.
    X, dtype = (np.reshape(X, (len(X), -1)), np.float32) if images else (X, np.float64)
    values = validate_data(estimator, X, dtype=dtype, ensure_all_finite=False, ensure_min_features=2)
    if names is not None:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    rows = Rows(values, shape or values.shape[1:], column_names(estimator), others)
    if not images:
        refuse_matrices(values)
    return check_enough(_with_gaps_settled(rows, remedies, missing))


def matching_rows(
    X: Any, names: list[Name], shape: tuple[int, ...], remedies: Remedies, transpose: bool
) -> Rows:
    """New rows for a fitted graph. Columns are matched by name if both have names, and else by position."""
    X, given, others = opened(X, remedies.columns, transpose)
    given = given or [name for name in getattr(X, "columns", ()) if isinstance(name, str)]
    X = np.reshape(X, (len(X), -1)) if np.shape(X)[1:] == shape and len(shape) > 1 else X
    values = check_array(X, dtype=np.float64, ensure_all_finite="allow-nan", input_name="X")
    if given and isinstance(names[0], str):
        places = {name: position for position, name in enumerate(given)}
        if absent := [position for position, name in enumerate(names) if name not in places]:
            raise InputError(f"X lacks the columns {listed(names, absent)}")
        values = values[:, [places[str(name)] for name in names]]
    elif values.shape[1] != len(names):
        raise InputError(f"X has {values.shape[1]} columns, and the graph has {len(names)}")
    return Rows(values, shape, names, others)


def check_enough(rows: Rows) -> Rows:
    if (count := len(rows.values)) < MIN_ROWS:
        raise InputError(
            Terms(
                f"X has too few complete rows (n_samples={count})",
                f"the table has too few complete rows ({count})",
            ),
            Terms(
                *(f"at least {MIN_ROWS} are needed" + turn * (len(rows.names) >= MIN_ROWS) for turn in _TURN)
            ),
        )
    return rows


def gaps_in(column: NDArray) -> NDArray[np.bool_]:
    return np.asarray(column == "" if column.dtype.kind == "U" else ~np.isfinite(column))


def _with_gaps_settled(rows: Rows, remedies: Remedies, missing: str) -> Rows:
    if (infinite := np.isinf(rows.values).any(axis=0)).any():
        raise InputError(f"X contains infinity, in columns {listed(rows.names, np.flatnonzero(infinite))}")
    gaps = np.isnan(rows.values)
    unknown = {name: gaps_in(rows.others[name]) for name in remedies.columns}
    incomplete = np.any([gaps.any(axis=1), *unknown.values()], axis=0)
    if not incomplete.any():
        return rows
    culprits = [name for name, column in unknown.items() if column.any()]
    if missing == "raise":
        culprits += [rows.names[column] for column in np.flatnonzero(gaps.any(axis=0))]
        raise InputError(
            f"X contains NaN, in columns {listed(culprits, range(len(culprits)))}",
            f"pass missing='use' to use every cell, or missing='drop' to leave out those "
            f"{incomplete.sum()} rows",
        )
    if missing == "use" and len(rows.shape) > 1:
        raise InputError("missing='use' is for tables, and X holds images", "pass missing='drop'")
    if missing == "use" and not remedies.compositional:
        incomplete = np.any([np.zeros(len(gaps), dtype=bool), *unknown.values()], axis=0)
    if missing == "use" and incomplete.any():
        cause = "shares need whole rows" if gaps.any() and remedies.compositional else ""
        cause = cause or f"they have no value for {listed(culprits, range(len(culprits)))}"
        notice(f"left out {incomplete.sum():,} of {len(gaps):,} rows, since {cause}")
    if remedies.time_series:
        # They keep their place, so that the rows on either side do not pass for neighbours in time.
        return rows._replace(values=np.where(incomplete[:, None], np.nan, rows.values))
    return rows.at(~(incomplete | gaps.all(axis=1)))
