"""Read a parquet file."""

from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from diffgraph_fast.helpers.extras import require
from diffgraph_fast.tables.frames import Cells, Frame, name_columns
from diffgraph_fast.tables.limits import check_bytes, check_counts
from diffgraph_fast.tables.messages import TableError, one_line

PURPOSE = "Reading a parquet file"


def read_parquet(path: Path, notes: list[str]) -> Frame:
    arrow = require("pyarrow", "parquet", PURPOSE)
    parquet = require("pyarrow.parquet", "parquet", PURPOSE)
    try:
        with path.open("rb") as stream:
            file = parquet.ParquetFile(stream)
            _check_size(file.metadata)
            table = file.read()
        contents = [_cells(arrow, column) for column in table.columns]
        index_names = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except TableError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise TableError(f"the parquet file is damaged ({one_line(error)}): save it again") from error
    columns = name_columns(table.column_names, contents, notes)
    columns = [replace(column, stored_index=column.name in index_names) for column in columns]
    return Frame(columns, range(1, table.num_rows + 1))


def _check_size(metadata: Any) -> None:
    n_rows, n_columns = metadata.num_rows, metadata.num_columns
    check_counts(rows=n_rows, columns=n_columns, cells=n_rows * n_columns)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in groups), "the unpacked parquet file")
    # A column of lists holds more values than the file has rows.
    check_counts(cells=sum(group.column(index).num_values for group in groups for index in range(n_columns)))


def _cells(arrow: ModuleType, column: Any) -> Cells:
    kind, types = column.type, arrow.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return np.asarray(column.cast(arrow.float64(), safe=False).to_numpy(), dtype=np.float64)
    if types.is_timestamp(kind):
        column = column.cast(arrow.timestamp(kind.unit))  # UTC, which needs no time zone database
    try:
        return [text or "" for text in column.cast(arrow.large_string()).to_pylist()]
    except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):
        return [f"<{kind}>"] * len(column)
