"""Read AnnData's h5ad and Matrix Market files, and take columns from data frames."""

import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.helpers.extras import require
from diffgraph_fast.tables.decoding import decode
from diffgraph_fast.tables.frames import Cells, Frame, name_columns
from diffgraph_fast.tables.limits import check_bytes, check_counts
from diffgraph_fast.tables.messages import TableError, one_line

_GAPS = ("None", "nan", "<NA>", "NaT")


def as_column(values: Any) -> NDArray:
    """Floats with NaN in the gaps or, if they are not all numbers, strings with "" there."""
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.view(np.int64))
    items = [None if not isinstance(item, str) and str(item) in _GAPS else item for item in array.tolist()]
    if all(item is None or isinstance(item, int | float) for item in items):
        return np.array(items, dtype=np.float64)
    return np.array(["" if item is None else str(item) for item in items], dtype=str)


def cells_of(values: Any) -> Cells:
    column = as_column(values)
    return column.tolist() if column.dtype.kind == "U" else column


def _dense_columns(matrix: Any) -> list[Cells]:
    if matrix.dtype.kind not in "biuf":
        raise TableError(f"the matrix holds {matrix.dtype}: save one real number a cell")
    return list(np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64).T)


def read_matrix_market(path: Path, notes: list[str]) -> Frame:
    from scipy.io import mminfo, mmread

    content = decode(path.read_bytes(), None, []).lstrip().encode()
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(content))
        check_counts(rows=rows, columns=columns, cells=max(rows * columns, entries))
        contents = _dense_columns(mmread(io.BytesIO(content)))
    except TableError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise TableError(f"the Matrix Market file is damaged ({one_line(error)}): save it again") from error
    notes.append(
        f"read a matrix of {rows:,} rows and {columns:,} columns (if rows are variables, pass --transpose)"
    )
    return Frame(
        name_columns([f"column_{k + 1}" for k in range(columns)], contents, notes), range(1, rows + 1)
    )


def read_h5ad(path: Path, notes: list[str]) -> Frame:
    anndata, h5py = (require(name, "cells", "Reading an h5ad file") for name in ("anndata", "h5py"))
    read = getattr(anndata, "io", None) or anndata.experimental
    try:
        with h5py.File(path, "r") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not {"X", "obs", "var"} <= set(file):
                raise TableError("the file is HDF5, but no AnnData with an X: save the table as h5ad or CSV")
            check_bytes(
                sum(_stored_bytes(h5py, file, name) for name in ("X", "obs", "var")), "the unpacked file"
            )
            rows, columns = file["X"].attrs["shape"] if "shape" in file["X"].attrs else file["X"].shape
            check_counts(rows=rows, columns=columns, cells=int(rows) * int(columns))
            matrix, obs, var = (read.read_elem(file[name]) for name in ("X", "obs", "var"))
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            if matrix.shape != (len(obs), len(var)):
                raise ValueError("X does not match obs and var")
            annotations = [cells_of(obs.index), *(cells_of(obs[name]) for name in obs.columns)]
            headings = [*map(str, var.index), obs.index.name or "obs_names", *map(str, obs.columns)]
            found = name_columns(headings, _dense_columns(matrix) + annotations, notes)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # h5py and anndata pass on whatever their parsers raise
        raise TableError(f"the h5ad file is damaged ({one_line(error)}): save it again") from error
    return Frame(
        [replace(each, is_annotation=each.position >= columns) for each in found], range(1, rows + 1)
    )


def _stored_bytes(h5py: Any, group: Any, name: str, depth: int = 0) -> int:
    """HDF5 can point into other files, which a table has no business reading."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink) or depth > 8:
        raise TableError(f"the file's {name!r} is a link: save it again, whole")
    item = group[name]
    if isinstance(item, h5py.Group):
        return sum(_stored_bytes(h5py, item, part, depth + 1) for part in item)
    if item.is_virtual or item.external:
        raise TableError(f"the file's {name!r} is kept in another file: save it again, whole")
    return int(item.nbytes)
