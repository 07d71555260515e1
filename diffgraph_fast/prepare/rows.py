"""From what `fit` is given to complete rows of numbers, and the form in which a model gets them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data
from torch import Tensor

from ..helpers.checks import MIN_ROWS
from ..helpers.text import column_names
from ..helpers.trouble import InputError, Terms
from ..tables import Table
from .columns import listed
from .marginals import Floats


class Rows(NamedTuple):
    values: Floats  # (n, D): complete and flattened, in their own units
    shape: tuple[int, ...]  # that a row had
    names: list[str | int]


class Prepared(NamedTuple):
    data: Tensor  # (n, ...): what the model is trained on
    columns: NDArray[np.intp]  # the position among the rows' columns of each column of `data`
    varying: NDArray[np.bool_]  # for each of the rows' columns


def checked_rows(estimator: BaseEstimator, X: Any, drop_missing: bool) -> Rows:
    """As scikit-learn asks, this also records the number and names of the columns on `estimator`."""
    if isinstance(X, torch.Tensor):
        X = X.detach().to("cpu", torch.promote_types(X.dtype, torch.float32)).numpy()
    _check_numeric(X)
    X, names = (X.values, X.names) if isinstance(X, Table) else (X, None)
    shape = tuple(getattr(X, "shape", ())[1:])
    # Tables are ranked in float64. Images are many and go to the model as they are.
    X, dtype = (np.reshape(X, (len(X), -1)), np.float32) if len(shape) > 1 else (X, np.float64)
    values = validate_data(estimator, X, dtype=dtype, ensure_all_finite=False, ensure_min_features=2)
    if names is not None:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    values = _finite_rows(values, column_names(estimator), drop_missing)
    if (count := len(values)) < MIN_ROWS:
        raise InputError(
            Terms(
                f"X has too few complete rows (n_samples={count})",
                f"the table has too few complete rows ({count})",
            ),
            f"at least {MIN_ROWS} are needed",
        )
    return Rows(values, shape or values.shape[1:], column_names(estimator))


def _check_numeric(X: Any) -> None:
    """Name a data frame's first column that holds neither numbers nor missing values."""
    for name in getattr(X, "columns", ()):
        column = np.asarray(X[name])
        try:
            if column.dtype.kind in "mM":
                raise TypeError("it holds dates or times")
            if column.dtype.kind in "OU":
                column.astype(float)
        except (TypeError, ValueError) as error:
            if "NAType" not in str(error):
                raise InputError(f"column {name!r} is not numeric ({error})", "leave it out") from error


def _finite_rows(X: Floats, names: Sequence[str | int], drop_missing: bool) -> Floats:
    if np.isinf(X).any():
        raise InputError(
            f"X contains infinity, in columns {listed(names, np.flatnonzero(np.isinf(X).any(axis=0)))}"
        )
    missing = np.isnan(X)
    if not missing.any():
        return X
    if not drop_missing:
        raise InputError(
            f"X contains NaN, in columns {listed(names, np.flatnonzero(missing.any(axis=0)))}",
            f"pass missing='drop' to leave out those {missing.any(axis=1).sum()} rows",
        )
    return X[~missing.any(axis=1)]
