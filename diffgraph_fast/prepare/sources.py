"""From the containers that `fit` takes, such as data frames, tensors and AnnData, to `Rows`."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from ..helpers.checks import check_choice
from ..helpers.extras import require
from ..helpers.memory import free_bytes, size_text
from ..helpers.text import column_names
from ..helpers.trouble import InputError, Terms, TooLargeError, notice
from ..tables import Table
from ..tables.annotated import as_column
from ..tables.categories import Category, as_labels
from .categories import as_rating, coded, is_labelled
from .columns import Name, is_position, listed
from .rows import Adjustments, Rows, check_enough, with_missing_handled
from .totals import refuse_matrices

# A fit holds about this many float64 copies of a table.
_COPIES = 3


def rows_to_fit(
    estimator: BaseEstimator,
    X: Any,
    adjustments: Adjustments,
    missing: str,
    transpose: bool,
    categorical: Sequence[Name] | None,
) -> Rows:
    """As scikit-learn asks, this also records the number and names of the columns on `estimator`.

    If `categorical` is None, no column is a category.
    """
    check_choice("missing", missing, ("raise", "drop", "use"))
    is_table, rows = isinstance(X, Table), _opened(X, (), transpose)
    if is_table and missing == "raise" and X.categories and not np.isnan(X.values).any():
        missing = "use"  # `read_table` drops rows only for gaps in numbers
    extra = X.categories if is_table and not transpose and categorical is not None else ()
    named = _categorical_names(rows, categorical) if categorical else []
    rows = _with_covariates(rows, adjustments.columns) if adjustments.columns else rows
    if categorical is not None:
        rows = _with_categories(
            rows, [name for name in extra if name not in adjustments.columns], named, adjustments
        )
    lines = X.lines if is_table and not transpose else ()
    X, _, names, covariates, categories, _ = rows
    _check_numeric(X)
    shape = tuple(getattr(X, "shape", ())[1:])
    images = len(shape) > 1
    if images and adjustments.any():
        raise InputError("adjust, group, time_series and compositional are for tables, and X holds images")
    # Tables are ranked in float64. Images are many and go to the model as they are.
    X, dtype = (np.reshape(X, (len(X), -1)), np.float32) if images else (X, np.float64)
    values = validate_data(estimator, X, dtype=dtype, ensure_all_finite=False, ensure_min_features=2)
    if names:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    if not images and not categories:
        refuse_matrices(values)
    rows = Rows(values, shape or values.shape[1:], column_names(estimator), covariates, categories)
    rows = rows._replace(lines=np.array(lines) if len(lines) == len(values) else np.arange(len(values)))
    return check_enough(with_missing_handled(rows, adjustments, missing))


def matching_rows(X: Any, fitted: Rows, adjustments: Adjustments, transpose: bool) -> Rows:
    """New rows for a fitted graph. Columns are matched by name if both have names, and else by position."""
    rows, names, shape = _opened(X, adjustments.columns, transpose), fitted.names, fitted.shape
    if fitted.categories or _labelled(rows.values):
        rows = _coded_as(fitted, rows)
    X, _, given, covariates, *_ = rows
    _check_numeric(X)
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
    return Rows(values, shape, names, covariates, fitted.categories)


def _opened(X: Any, wanted: Sequence[Name], transpose: bool) -> Rows:
    """Rows whose `values` are still unchecked, and may be a data frame that has the names itself.

    The `wanted` columns, by name or position, become covariates under the name that was given.
    """
    rows = _unpacked(X)
    if transpose:
        rows = _transposed(rows)
    if wanted:
        rows = _with_covariates(rows, wanted)
    return rows


def _columns_of(rows: Rows) -> dict[Name, Any]:
    if hasattr(rows.values, "columns"):
        return dict(
            zip(
                _distinct(rows.values.columns),
                (rows.values[name] for name in rows.values.columns),
                strict=True,
            )
        )
    if (matrix := np.asarray(rows.values)).ndim != 2:
        raise InputError("categories are columns of a table, and X is not one")
    return dict(zip(rows.names or [f"x{k}" for k in range(matrix.shape[1])], matrix.T, strict=True))


def _has_names(rows: Rows) -> bool:
    return bool(rows.names) or any(isinstance(name, str) for name in getattr(rows.values, "columns", ()))


def _labelled(X: Any) -> list[Name]:
    return [str(name) for name in getattr(X, "columns", ()) if is_labelled(X[name])]


def _categorical_names(rows: Rows, categorical: Sequence[Name]) -> list[Name]:
    names, named = list(_columns_of(rows)), list[Name]()
    for column in categorical:
        if isinstance(column, str) and (column in names or column in rows.covariates):
            named.append(column)
        elif is_position(column, len(names)):
            named.append(names[column])
        else:
            raise InputError(f"categorical: there is no column {column!r}", f"there are {listed(names)}")
    return named


def _with_categories(rows: Rows, extra: Sequence[Name], named: list[Name], adjustments: Adjustments) -> Rows:
    """`extra` are covariates that a file's reader took for categories. Labels stay covariates too."""
    labelled = _labelled(rows.values)
    if not (labelled or extra or named):
        return rows
    if clash := [name for name in named if name in adjustments.columns]:
        raise InputError(
            f"column {clash[0]!r} is conditioned on, so it is no node", "take it out of categorical"
        )
    columns, has_names = _columns_of(rows), _has_names(rows)
    columns |= {name: rows.covariates[name] for name in (*extra, *named) if name not in columns}
    for name in columns.keys() - {*labelled, *extra, *named}:
        _check_column(name, columns[name])
    covariates = {name: as_column(columns[name]) for name in labelled} | rows.covariates
    if adjustments.time_series or adjustments.compositional:
        if named:
            raise InputError("categorical does not combine with time_series or compositional")
        unordered = [name for name in (*labelled, *extra) if as_rating(columns[name]) is None]
        if unordered:
            notice(f"left out {listed(unordered)}: time series and shares take no categories")
        columns = {name: column for name, column in columns.items() if name not in unordered}
    values, categories = coded(columns, [*labelled, *extra], named)
    names = list(values) if has_names or len(values) < len(columns) else []
    return Rows(
        np.column_stack([np.empty((len(rows.values), 0)), *values.values()]),
        (),
        names,
        covariates,
        categories,
    )


def _coded_as(fitted: Rows, rows: Rows) -> Rows:
    columns: dict[Name, Any] = _columns_of(rows)
    if _has_names(rows) and isinstance(fitted.names[0], str):
        columns = rows.covariates | columns
        if absent := [k for k, name in enumerate(fitted.names) if name not in columns]:
            raise InputError(f"X lacks the columns {listed(fitted.names, absent)}")
        chosen = [columns[name] for name in fitted.names]
    elif len(chosen := list(columns.values())) != len(fitted.names):
        raise InputError(f"X has {len(chosen)} columns, and the graph has {len(fitted.names)}")
    categories: dict[int, Category] = {category.column: category for category in fitted.categories}
    for k, column in enumerate(chosen):
        if k in categories:
            chosen[k] = categories[k].codes(as_labels(as_column(column)))
        elif is_labelled(column) and (rating := as_rating(column)) is not None:
            chosen[k] = rating
        else:
            _check_column(fitted.names[k], column)
            chosen[k] = as_column(column).astype(np.float64)
    return Rows(np.column_stack(chosen), (), [], rows.covariates)


def _unpacked(X: Any) -> Rows:
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "column_names"):
        require("pandas", "frames", "Fitting a pyarrow table")
        X = X.to_pandas()
    index, names, covariates = getattr(X, "index", None), list[Name](), dict[Name, Any]()
    if isinstance(X, torch.Tensor):
        X = X.detach().to("cpu", torch.promote_types(X.dtype, torch.float32)).numpy()
    elif isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    elif isinstance(X, Table):
        X, names, covariates = X.values, list(X.names), dict(X.others)
    elif hasattr(X, "var_names") and hasattr(X, "obs"):
        if X.X is None:
            raise InputError("the AnnData has no X", "put the layer that you want there")
        covariates = {str(name): as_column(X.obs[name]) for name in X.obs.columns}
        X, names = X.X[:] if X.isbacked else X.X, _distinct(X.var_names)
    elif hasattr(X, "columns") and getattr(index, "nlevels", 0) == 1 and type(index).__name__ != "RangeIndex":
        covariates = {X.index.name or "index": as_column(index)}
    return Rows(_dense(X), (), names, covariates)


def _distinct(names: Sequence[object]) -> list[Name]:
    texts = list[Name](map(str, names))
    if len(set(texts)) < len(texts):
        raise InputError("some variables have the same name", "give each a name of its own")
    return texts


def _dense(X: Any) -> Any:
    if not issparse(X):
        return X
    needed, free = 8 * _COPIES * np.prod(X.shape, dtype=float), free_bytes(torch.device("cpu"))
    if needed > free:
        raise TooLargeError(
            f"a sparse matrix of shape {X.shape} needs {size_text(int(needed))} as a table, "
            f"and {size_text(free)} is free",
            "choose fewer rows or columns",
        )
    return X.toarray()


def _transposed(rows: Rows) -> Rows:
    matrix: Any = rows.values
    labels = list(rows.covariates.values())
    if hasattr(matrix, "columns") and (first := as_column(matrix[matrix.columns[0]])).dtype.kind == "U":
        matrix, labels = matrix[list(matrix.columns[1:])], [first]
    _check_numeric(matrix)
    if np.ndim(matrix) != 2:
        raise InputError(f"only a table can be transposed, and X has {np.ndim(matrix)} axes")
    names = next((_distinct(label.tolist()) for label in labels if label.dtype.kind == "U"), [])
    if hasattr(matrix, "columns"):
        return Rows(np.array([as_column(matrix[name]) for name in matrix.columns]), (), names, {})
    return Rows(np.asarray(matrix).T, (), names, {})


def _with_covariates(rows: Rows, wanted: Sequence[Name]) -> Rows:
    is_frame, covariates = hasattr(rows.values, "columns"), dict(rows.covariates)
    matrix: Any = rows.values if is_frame else np.asarray(rows.values)
    if len(matrix.shape) != 2:
        raise InputError("adjust and group name the columns of a table, and X is not one")
    names: list[Name] = list(
        matrix.columns if is_frame else rows.names or [f"x{k}" for k in range(matrix.shape[1])]
    )
    taken = set()
    for name in wanted:
        if name in names:
            position = names.index(name)
        elif name in covariates:
            continue
        elif isinstance(name, numbers.Integral) and 0 <= int(name) < len(names):
            position = int(name)
        else:
            known = [*covariates, *names]
            raise InputError(f"there is no column {name!r}", f"there are {listed(known)}")
        covariates[name] = as_column(matrix[names[position]] if is_frame else matrix[:, position])
        taken.add(position)
    kept = [position for position in range(len(names)) if position not in taken]
    labels = [names[position] for position in kept]
    return Rows(matrix[labels] if is_frame else matrix[:, kept], (), list(map(str, labels)), covariates)


def _check_numeric(X: Any) -> None:
    """Name a data frame's first column that holds neither numbers nor missing values."""
    for name in getattr(X, "columns", ()):
        _check_column(name, X[name])


def _check_column(name: Name, column: Any) -> None:
    try:
        if (array := np.asarray(column)).dtype.kind in "mM":
            raise TypeError("it holds dates or times")
        if array.dtype.kind in "OU":
            array.astype(float)
    except (TypeError, ValueError) as error:
        if "NAType" not in str(error):
            remedy = Terms("leave it out, or name it in categorical, adjust or group", "leave it out")
            raise InputError(f"column {name!r} is not numeric ({error})", remedy) from error
