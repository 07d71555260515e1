"""Transposes a table that has a row for each variable."""

import numpy as np

from diffgraph_fast.tables.conversion import Converted
from diffgraph_fast.tables.frames import Cell, Cells, Frame, name_columns
from diffgraph_fast.tables.limits import check_counts
from diffgraph_fast.tables.messages import TableError, listed, quoted
from diffgraph_fast.tables.roles import Role, role_of


def transposed_frame(frame: Frame, converted: list[Converted], notes: list[str]) -> Frame:
    """The first column of text or identifiers names the variables."""
    roles = [(each, role_of(each)) for each in converted]
    samples = [each for each, role in roles if role is Role.MEASUREMENT]
    labels = [each.column for each, role in roles if role not in (Role.MEASUREMENT, Role.EMPTY)]
    if not samples:
        raise TableError("found no column of numbers to turn into a row: check --delimiter and --header-line")
    check_counts(columns=len(frame.lines))
    contents: list[Cells]
    if any(
        each.word_rows or each.unsettled_row is not None or each.unit_signs or each.is_censored
        for each in samples
    ):
        contents = list(zip(*(each.column.cells for each in samples), strict=True))
    else:
        contents = list(np.column_stack([each.values for each in samples]))
    headings: list[Cell] = (
        list(labels[0].cells) if labels else [f"row_{k + 1}" for k in range(len(frame.lines))]
    )
    source = f", named by {quoted(labels[0].name)}" if labels else ""
    rest = f", and left out {listed(quoted(column.name) for column in labels[1:])}" if labels[1:] else ""
    notes.append(f"took the {len(contents):,} rows as variables{source}{rest}")
    return Frame(
        name_columns(headings, contents, notes), range(1, len(samples) + 1), "sample", frame.usual_decimal
    )
