"""Read SPSS and Stata files. The values that they declare missing become gaps."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from diffgraph_fast.helpers.extras import require
from diffgraph_fast.tables.annotated import cells_of
from diffgraph_fast.tables.frames import Column, Frame, name_columns
from diffgraph_fast.tables.limits import MAX_CELLS, MAX_ROWS, check_counts
from diffgraph_fast.tables.messages import TableError, listed, one_line, quoted

# Stata's display formats for dates and periods, and SPSS's. pyreadstat leaves many of these as numbers.
_DATE_FORMAT = re.compile(r"%-?(?:t[cCdwmqhyb]|d).*|(?:[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")


def read_survey(path: Path, program: str, notes: list[str]) -> Frame:
    pyreadstat = require("pyreadstat", "surveys", f"Reading this {program} file")
    read = pyreadstat.read_sav if program == "SPSS" else pyreadstat.read_dta
    try:
        _, meta = read(str(path), metadataonly=True, user_missing=True, output_format="dict")
        columns = max(meta.number_columns, 1)
        check_counts(rows=meta.number_rows or 0, columns=columns, cells=(meta.number_rows or 0) * columns)
        # A file need not say how many rows it has.
        data, _ = read(str(path), row_limit=min(MAX_ROWS, MAX_CELLS // columns) + 1, output_format="dict")
        contents = [cells_of(values) for values in data.values()]
    except (TableError, MemoryError):
        raise
    except Exception as error:  # the library raises types of its own, and passes on others
        raise TableError(f"the {program} file is damaged ({one_line(error)}): save it again") from error
    rows = max(map(len, contents), default=0)
    check_counts(rows=rows, cells=rows * columns)
    if meta.missing_ranges:
        notes.append(
            f"took the file's own missing codes as gaps in {listed(map(quoted, meta.missing_ranges))}"
        )
    named = zip(name_columns(list(data), contents, notes), data, strict=True)
    return Frame([_described(column, meta, name) for column, name in named], range(1, rows + 1))


def _described(column: Column, meta: Any, name: str) -> Column:
    labels = meta.variable_value_labels.get(name, {})
    return replace(
        column,
        value_labels={
            float(code): one_line(label)
            for code, label in labels.items()
            if not isinstance(code, str) and one_line(label)
        },
        is_ordinal=meta.variable_measure.get(name) == "ordinal",
        is_date=bool(_DATE_FORMAT.fullmatch(meta.original_variable_types.get(name) or "")),
    )
