"""From the containers that `fit` takes to a matrix, its names, and the columns that are not nodes."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse

from ..helpers.room import free_bytes, size_text
from ..helpers.trouble import InputError, Terms, TooLargeError
from ..tables import Table
from ..tables.annotated import as_column
from .columns import listed

Name = str | int
# A fit holds about this many float64 copies of a table.
_COPIES = 3


class Source(NamedTuple):
    matrix: Any
    names: list[str] | None  # None where the matrix has no names, or shows them itself
    others: dict[Name, NDArray]  # floats with NaN for a gap, or strings with ""


def opened(X: Any, wanted: Sequence[Name], transpose: bool) -> Source:
    """The `wanted` columns, by name or position, go among the others under the name that was given."""
    source = _unpacked(X)
    if transpose:
        source = _transposed(source)
    if wanted:
        source = _without(source, wanted)
    _check_numeric(source.matrix)
    return source


def _unpacked(X: Any) -> Source:
    if isinstance(X, torch.Tensor):
        return Source(X.detach().to("cpu", torch.promote_types(X.dtype, torch.float32)).numpy(), None, {})
    if isinstance(X, np.ma.MaskedArray):
        return Source(np.ma.filled(X.astype(np.float64), np.nan), None, {})
    if isinstance(X, Table):
        return Source(X.values, list(X.names), dict(X.others))
    if hasattr(X, "var_names") and hasattr(X, "obs"):
        if X.X is None:
            raise InputError("the AnnData has no X", "put the layer that you want there")
        others: dict[Name, NDArray] = {str(name): as_column(X.obs[name]) for name in X.obs.columns}
        return Source(_dense(X.X[:] if X.isbacked else X.X), _distinct(X.var_names), others)
    index = getattr(X, "index", None)
    if hasattr(X, "columns") and getattr(index, "nlevels", 0) == 1 and type(index).__name__ != "RangeIndex":
        return Source(X, None, {X.index.name or "index": as_column(index)})
    return Source(_dense(X), None, {})


def _distinct(names: Sequence[object]) -> list[str]:
    texts = list(map(str, names))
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


def _transposed(source: Source) -> Source:
    matrix, labels = source.matrix, list(source.others.values())
    if hasattr(matrix, "columns") and (first := as_column(matrix[matrix.columns[0]])).dtype.kind == "U":
        matrix, labels = matrix[list(matrix.columns[1:])], [first]
    _check_numeric(matrix)
    if np.ndim(matrix) != 2:
        raise InputError(f"only a table can be transposed, and X has {np.ndim(matrix)} axes")
    names = next((_distinct(label.tolist()) for label in labels if label.dtype.kind == "U"), None)
    if hasattr(matrix, "columns"):
        return Source(np.array([as_column(matrix[name]) for name in matrix.columns]), names, {})
    return Source(np.asarray(matrix).T, names, {})


def _without(source: Source, wanted: Sequence[Name]) -> Source:
    is_frame, others = hasattr(source.matrix, "columns"), dict(source.others)
    matrix: Any = source.matrix if is_frame else np.asarray(source.matrix)
    if len(matrix.shape) != 2:
        raise InputError("adjust and group name the columns of a table, and X is not one")
    names: list[Name] = list(
        matrix.columns if is_frame else source.names or [f"x{k}" for k in range(matrix.shape[1])]
    )
    taken = set()
    for name in wanted:
        if name in names:
            position = names.index(name)
        elif name in others:
            continue
        elif isinstance(name, numbers.Integral) and 0 <= int(name) < len(names):
            position = int(name)
        else:
            known = [*others, *names]
            raise InputError(f"there is no column {name!r}", f"there are {listed(known, range(len(known)))}")
        others[name] = as_column(matrix[names[position]] if is_frame else matrix[:, position])
        taken.add(position)
    kept = [position for position in range(len(names)) if position not in taken]
    labels = [names[position] for position in kept]
    return Source(matrix[labels] if is_frame else matrix[:, kept], list(map(str, labels)), others)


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
                remedy = Terms("leave it out, or name it in adjust or group", "leave it out")
                raise InputError(f"column {name!r} is not numeric ({error})", remedy) from error
