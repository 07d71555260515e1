"""Read one sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from diffgraph_fast.helpers.extras import require
from diffgraph_fast.tables.frames import Cell, Grid, Row, is_blank
from diffgraph_fast.tables.limits import check_bytes, check_counts
from diffgraph_fast.tables.messages import TableError, listed, one_line, quoted
from diffgraph_fast.tables.spelling import is_number

# Cell addresses keep even a constant sheet well below this; a zip bomb reaches about 1,000.
MAX_COMPRESSION_RATIO = 100
HARMLESS_UNPACKED_BYTES = 2**24
SAMPLE_ROWS = 200


def read_workbook(path: Path, sheet: str | None, notes: list[str]) -> Grid:
    openpyxl = require("openpyxl", "excel", "Reading an xlsx file")
    try:
        _check_archive(path)
        # A stream, because openpyxl refuses a path with another extension. It warns about styles only.
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheets = book.worksheets
            chosen = _only_data_sheet(sheets, notes) if sheet is None else _named_sheet(sheets, sheet)
            numbered = list(_rows(chosen))
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise TableError(f"the workbook is damaged ({one_line(error)}): save it again") from error
    return Grid([row for _, row in numbered], [number for number, _ in numbered], "row", usual_decimal=".")


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    # zipfile never yields more than the declared size, so the sum is a true bound.
    unpacked = sum(member.file_size for member in members)
    check_bytes(unpacked, "the unpacked workbook")
    if unpacked > max(HARMLESS_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * path.stat().st_size):
        raise TableError(
            f"the workbook unpacks to over {MAX_COMPRESSION_RATIO} times its size: save the sheet as CSV"
        )


def _named_sheet(sheets: list[Any], wanted: str) -> Any:
    for sheet in sheets:
        if sheet.title.strip().casefold() == wanted.strip().casefold():
            return sheet
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise TableError(f"--sheet {quoted(wanted)} is not in the workbook, which has {_titles(sheets)}")


def _only_data_sheet(sheets: list[Any], notes: list[str]) -> Any:
    if len(sheets) == 1:
        return sheets[0]
    candidates = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)]
    if len(candidates) != 1:
        raise TableError(f"the workbook has sheets {_titles(candidates or sheets)}: choose one with --sheet")
    notes.append(f"read sheet {_titles(candidates)}, the only visible one with a table of numbers (--sheet)")
    return candidates[0]


def _titles(sheets: list[Any]) -> str:
    return listed(quoted(sheet.title) for sheet in sheets)


def _holds_table(sheet: Any) -> bool:
    numeric_rows = (row for _, row in islice(_rows(sheet), SAMPLE_ROWS) if sum(map(is_number, row)) >= 2)
    return len(list(islice(numeric_rows, 2))) == 2


def _rows(sheet: Any) -> Iterator[tuple[int, Row]]:
    sheet.reset_dimensions()  # many writers record a wrong extent
    n_cells = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        n_cells += len(values)
        check_counts(rows=number, columns=len(values), cells=n_cells)
        row = [_cell(value) for value in values]
        if not all(map(is_blank, row)):
            yield number, row


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
