"""The forms that a table takes between the file and the final array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.messages import listed, one_line, quoted

Cell = str | float
Row = Sequence[Cell]
Floats = NDArray[np.float64]
Cells = Sequence[Cell] | Floats


@dataclass(frozen=True)
class Grid:
    """The non-empty rows of a text file or sheet, before the header is known."""

    rows: list[Row]
    lines: list[int]
    unit: str  # what the user's editor calls the numbers in `lines`: "line" or "row"
    usual_decimal: str | None  # None where "1.234" is as likely to be a whole number


@dataclass(frozen=True)
class Column:
    name: str
    cells: Cells
    position: int
    unnamed: bool = False
    blank_corner: bool = False  # first and unnamed among named columns, as R and pandas write an index
    stored_index: bool = False
    is_annotation: bool = False  # of the rows, and kept apart from the matrix
    # What an SPSS or Stata file declares.
    value_labels: Mapping[float, str] = field(default_factory=dict)
    is_ordinal: bool = False
    is_date: bool = False


@dataclass(frozen=True)
class Frame:
    """Named columns of equal length, not yet converted to numbers."""

    columns: list[Column]
    lines: Sequence[int]
    unit: str = "row"
    usual_decimal: str | None = "."
    may_have_footer: bool = False
    matrix: Any = None  # holds the cells of the first columns, until it is known which of them are wanted

    def describe_cell(self, column: Column, row: int) -> str:
        return f"{self.unit} {self.lines[row]}, column {quoted(column.name)}: {quoted(column.cells[row])}"


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def name_columns(headings: Sequence[Cell], contents: Sequence[Cells], notes: list[str]) -> list[Column]:
    """Give each column a unique name of one line."""
    texts = [f"{heading:.15g}" if isinstance(heading, float) else one_line(heading) for heading in headings]
    reserved = set(texts)
    copies: dict[str, int] = {}
    columns, renamed = [], []
    for position, (text, cells) in enumerate(zip(texts, contents, strict=True)):
        name = stem = text or f"column_{position + 1}"
        if text in copies or (not text and name in reserved):
            while name in reserved:
                copies[stem] = copies.get(stem, 1) + 1
                name = f"{stem}_{copies[stem]}"
            renamed.append(quoted(name))
        copies.setdefault(name, 1)
        reserved.add(name)
        blank_corner = position == 0 and not text and any(texts)
        columns.append(Column(name, cells, position, unnamed=not text, blank_corner=blank_corner))
    if renamed:
        notes.append(f"numbered the repeated column names: {listed(renamed)}")
    return columns
