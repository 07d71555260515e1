"""Read AnnData's h5ad and Matrix Market files. Their columns are made dense only once they are chosen."""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from diffgraph_fast.helpers.extras import require
from diffgraph_fast.tables.annotated import cells_of
from diffgraph_fast.tables.decoding import decode
from diffgraph_fast.tables.frames import Cells, Frame, name_columns
from diffgraph_fast.tables.limits import MAX_CELLS, MAX_COLUMNS, check_bytes, check_counts
from diffgraph_fast.tables.messages import TableError, one_line

# A matrix of over so many cells must have values in this share of them. Single-cell counts fill over 1%.
_LARGE, _LEAST_FILLED = 1_000_000, 1e-4
# Of a file's matrix, before some are chosen.
_MAX_LISTED_COLUMNS = 20 * MAX_COLUMNS


def with_cells(frame: Frame, wanted: Collection[str] | None = None) -> Frame:
    """Turns the frame's `matrix` into the `wanted` columns, by default all, and drops its others."""
    if (matrix := frame.matrix) is None:
        return frame
    rows, width = matrix.shape
    chosen = [column for column in frame.columns[:width] if wanted is None or column.name in wanted]
    if len(chosen) > (most := min(MAX_COLUMNS, MAX_CELLS // max(rows, 1))):
        raise TableError(
            f"{len(chosen):,} columns of {rows:,} rows are over the limit of {MAX_CELLS:,} cells and "
            f"{MAX_COLUMNS:,} columns: choose at most {most:,} with --columns, or save a part of the table"
        )
    part = matrix[:, [column.position for column in chosen]]
    cells = np.asarray(part.toarray() if hasattr(part, "toarray") else part, dtype=np.float64).T
    filled = [replace(column, cells=own) for column, own in zip(chosen, cells, strict=True)]
    return replace(frame, columns=filled + frame.columns[width:], matrix=None)


def _check_filled(rows: int, columns: int, entries: int) -> None:
    if rows * columns > _LARGE and entries < _LEAST_FILLED * rows * columns:
        raise TableError(
            f"the matrix is nearly empty, with values in {entries:,} of its {rows * columns:,} cells, under "
            f"the limit of {_LEAST_FILLED:.2%}: save only the rows and columns that have some"
        )


def _frame(matrix: Any, headings: list[str], annotations: list[Cells], notes: list[str]) -> Frame:
    if matrix.dtype.kind not in "biuf":
        raise TableError(f"the matrix holds {matrix.dtype}: save one real number a cell")
    rows, width = matrix.shape
    if hasattr(matrix, "tocsc"):
        _check_filled(rows, width, matrix.nnz)
        matrix = matrix.tocsc()
    columns = name_columns(headings, [*[()] * width, *annotations], notes)
    columns[width:] = [replace(column, is_annotation=True) for column in columns[width:]]
    return Frame(columns, range(1, rows + 1), matrix=matrix)


def read_matrix_market(path: Path, notes: list[str]) -> Frame:
    from scipy.io import mminfo, mmread

    content = decode(path.read_bytes(), None, []).lstrip().encode()
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(content))
        check_counts(rows=rows, columns=columns, cells=entries)
        if entries > len(content):
            raise ValueError(f"it is too short for its {entries:,} values")
        _check_filled(rows, columns, entries)
        matrix = mmread(io.BytesIO(content))
    except TableError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise TableError(f"the Matrix Market file is damaged ({one_line(error)}): save it again") from error
    notes.append(
        f"read a matrix of {rows:,} rows and {columns:,} columns (if rows are variables, pass --transpose)"
    )
    return _frame(matrix, [f"column_{k + 1}" for k in range(columns)], [], notes)


def read_h5ad(path: Path, notes: list[str]) -> Frame:
    anndata, h5py = (require(name, "cells", "Reading an h5ad file") for name in ("anndata", "h5py"))
    try:
        with h5py.File(path, "r") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not {"X", "obs", "var"} <= set(file):
                raise TableError("the file is HDF5, but no AnnData with an X: save the table as h5ad or CSV")
            parts = ["X", "obs", "var"]
            size = sum(_stored_bytes(h5py, file, name) for name in parts)
            # Before anndata 0.7 the parts had no encodings, and only a whole file can be read.
            is_old = any("encoding-type" not in file[name].attrs for name in parts[1:])
            size += sum(_stored_bytes(h5py, file, name) for name in file if is_old and name not in parts)
            check_bytes(size, "the unpacked file")
            stated = file["X"].attrs.get("shape", file["X"].attrs.get("h5sparse_shape"))
            rows, columns = file["X"].shape if stated is None else stated
            check_counts(rows=rows)
            if columns > _MAX_LISTED_COLUMNS:
                check_counts(columns=columns)
            if is_old:
                whole = anndata.read_h5ad(path)
                matrix, obs, var = whole.X, whole.obs, whole.var
            else:
                read = getattr(anndata, "io", None) or anndata.experimental
                matrix, obs, var = (read.read_elem(file[name]) for name in parts)
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            if matrix.shape != (len(obs), len(var)):
                raise ValueError("X does not match obs and var")
            annotations = [cells_of(obs.index), *(cells_of(obs[name]) for name in obs.columns)]
            headings = [*map(str, var.index), obs.index.name or "obs_names", *map(str, obs.columns)]
            return _frame(matrix, headings, annotations, notes)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # h5py and anndata pass on whatever their parsers raise
        raise TableError(f"the h5ad file is damaged ({one_line(error)}): save it again") from error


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
