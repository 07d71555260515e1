"""`Rows`, the numbers that a fit is given, and `Adjustments`, what the user says of their structure."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..helpers.checks import MIN_ROWS
from ..helpers.trouble import InputError, Terms, notice
from ..tables.categories import Category
from .columns import Name, listed
from .marginals import Floats
from .missing import is_missing

_TRANSPOSE = tuple(f" (if the rows are variables, pass {flag})" for flag in ("transpose=True", "--transpose"))


class Adjustments(NamedTuple):
    """The estimator's parameters for rows that are not independent draws from one distribution."""

    adjust: tuple[Name, ...] = ()
    group: Name | None = None
    time_series: bool = False
    compositional: bool = False

    @classmethod
    def checked(cls, adjust: Any, group: Any, time_series: Any, compositional: Any) -> "Adjustments":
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

    def any(self) -> bool:
        return self != Adjustments()


Remedies = Adjustments  # its name in pickles of version 0.2.0


class Rows(NamedTuple):
    values: Floats  # (n, D): flattened, in their own units, and NaN where missing
    shape: tuple[int, ...]  # of one row, before it was flattened
    names: list[Name]
    # The columns that are not nodes: numbers with NaN for a missing value, or labels with "".
    covariates: dict[Name, NDArray]
    categories: tuple[Category, ...] = ()  # the columns that hold codes
    lines: NDArray[np.intp] | None = None  # what the user calls each row: its line in a file, or its position

    @property
    def level_counts(self) -> NDArray[np.intp]:
        """(D,), and 0 for a column of numbers."""
        counts = np.zeros(self.values.shape[1], dtype=np.intp)
        counts[[each.column for each in self.categories]] = [len(each.names) for each in self.categories]
        return counts

    def numeric(self) -> "Rows":
        if not self.categories:
            return self
        kept = np.flatnonzero(self.level_counts == 0)
        return Rows(self.values[:, kept], kept.shape, [self.names[k] for k in kept], self.covariates)

    def at(self, rows: NDArray) -> "Rows":
        covariates = {name: column[rows] for name, column in self.covariates.items()}
        lines = None if self.lines is None else self.lines[rows]
        return self._replace(values=self.values[rows], covariates=covariates, lines=lines)

    def followed_by(self, new: "Rows") -> "Rows":
        for name, column in self.covariates.items():
            if column.dtype.kind != new.covariates[name].dtype.kind:
                raise ValueError(f"column {name!r} holds text in the fit or in X, and numbers in the other")
        joined = {name: np.concatenate([old, new.covariates[name]]) for name, old in self.covariates.items()}
        return self._replace(values=np.vstack([self.values, new.values]), covariates=joined)


def check_enough(rows: Rows) -> Rows:
    if (count := len(rows.values)) < MIN_ROWS:
        raise InputError(
            Terms(
                f"X has too few complete rows (n_samples={count})",
                f"the table has too few complete rows ({count})",
            ),
            Terms(
                *(
                    f"at least {MIN_ROWS} are needed" + hint * (len(rows.names) >= MIN_ROWS)
                    for hint in _TRANSPOSE
                )
            ),
        )
    return rows


def with_missing_handled(rows: Rows, adjustments: Adjustments, missing: str) -> Rows:
    """Refuses, drops or keeps the incomplete rows, as the parameter `missing` says."""
    if (infinite := np.isinf(rows.values).any(axis=0)).any():
        raise InputError(f"X contains infinity, in columns {listed(rows.names, np.flatnonzero(infinite))}")
    gaps = np.isnan(rows.values)
    unknown = {name: is_missing(rows.covariates[name]) for name in adjustments.columns}
    incomplete = np.any([gaps.any(axis=1), *unknown.values()], axis=0)
    if not incomplete.any():
        return rows
    culprits = [name for name, column in unknown.items() if column.any()]
    if missing == "raise":
        culprits += [rows.names[column] for column in np.flatnonzero(gaps.any(axis=0))]
        raise InputError(
            f"X contains NaN, in columns {listed(culprits)}",
            f"pass missing='use' to use every cell, or missing='drop' to leave out those "
            f"{incomplete.sum()} rows",
        )
    if missing == "use" and len(rows.shape) > 1:
        raise InputError("missing='use' is for tables, and X holds images", "pass missing='drop'")
    if missing == "use" and not adjustments.compositional:
        incomplete = np.any([np.zeros(len(gaps), dtype=bool), *unknown.values()], axis=0)
    if missing == "use" and incomplete.any():
        cause = "shares need whole rows" if gaps.any() and adjustments.compositional else ""
        cause = cause or f"they have no value for {listed(culprits)}"
        notice(f"left out {incomplete.sum():,} of {len(gaps):,} rows, since {cause}")
    if adjustments.time_series:
        # A dropped row stays as NaN, so that the rows on either side are not taken to be consecutive.
        return rows._replace(values=np.where(incomplete[:, None], np.nan, rows.values))
    return rows.at(~(incomplete | gaps.all(axis=1)))
