"""Find the row of column names, and the row where the data start."""

from itertools import zip_longest

import numpy as np

from diffgraph_fast.tables.dates import is_date
from diffgraph_fast.tables.frames import Cell, Grid, Row, is_blank
from diffgraph_fast.tables.messages import TableError, listed, located, quoted
from diffgraph_fast.tables.ratings import is_answer
from diffgraph_fast.tables.spelling import is_number, is_word, read_any_number

SAMPLE_ROWS = 200
VOTING_ROWS = 25
# Data this wide are in strict order by chance once in 20,000 rows.
MIN_SUSPICIOUS_RUN = 8


def numeric_positions(grid: Grid) -> list[int]:
    """The columns that hold mostly numbers, judged below any title and above any footer."""
    sample = grid.rows[:SAMPLE_ROWS]
    voters = [row for row in sample if any(map(is_number, row))][-VOTING_ROWS:]
    columns = zip_longest(*voters, fillvalue="")
    return [
        position
        for position, cells in enumerate(columns)
        if sum(map(is_number, cells)) > sum(map(is_word, cells))
    ]


def cells_at(row: Row, positions: list[int]) -> list[Cell]:
    cells = list(row)
    return [cells[position] if position < len(cells) else "" for position in positions]


def find_header(
    grid: Grid, numeric: list[int], header_line: int | None, notes: list[str]
) -> tuple[list[Cell] | None, int]:
    """The header's cells, if there is one, and the index of the first row of data."""
    header: int | None
    if header_line is None:
        header, start = _detect(grid, numeric, notes)
        if skipped := grid.lines[: start if header is None else header]:
            notes.append(f"skipped {located(grid.unit, skipped)} above the table (--header-line)")
    elif header_line == 0:
        header, start = None, _first_wide_row(grid, numeric)
        if start:
            notes.append(f"skipped {located(grid.unit, grid.lines[:start])} above the table")
    elif header_line in grid.lines:
        header = grid.lines.index(header_line)
        start = header + 1
    else:
        raise TableError(f"--header-line {header_line}: that {grid.unit} is empty or beyond the end")
    if header is None:
        return None, start
    while start < len(grid.rows) and _is_subheading(grid.rows[start], numeric):
        start += 1
    if skipped := grid.lines[header + 1 : start]:
        notes.append(
            f"took the names from {grid.unit} {grid.lines[header]} (--header-line), "
            f"and skipped {located(grid.unit, skipped)} below it, without numbers"
        )
    return list(grid.rows[header]), start


def _is_subheading(row: Row, numeric: list[int]) -> bool:
    """Whether the row holds units, or the name of a pandas index, in place of data."""
    cells = cells_at(row, numeric)
    if any(map(is_number, cells)) or any(map(is_date, row)) or any(map(is_answer, row)):
        return False
    return bool(cells) and any(map(is_word, row))


def _detect(grid: Grid, numeric: list[int], notes: list[str]) -> tuple[int | None, int]:
    if not numeric or all(len(row) == 1 for row in grid.rows[:SAMPLE_ROWS]):
        return 0, 1
    candidates = []
    for index, row in enumerate(grid.rows[:SAMPLE_ROWS]):
        cells = cells_at(row, numeric)
        n_numbers = sum(map(is_number, cells))
        if 2 * n_numbers > len(numeric):
            break
        n_labels = sum(not is_blank(cell) for cell in cells) - n_numbers
        if 2 * n_labels >= len(numeric) and _n_filled(row) - n_numbers > 1 and any(map(is_word, cells)):
            candidates.append(index)
    if candidates:
        header = max(candidates, key=lambda index: _header_merit(grid, index))
        return header, header + 1
    first = _first_wide_row(grid, numeric)
    place = f"{grid.unit} {grid.lines[first]}"
    if _numbers_are_names(grid, first, numeric):
        notes.append(f"took the numbers in {place} as column names (if they are data, pass --header-line 0)")
        return first, first + 1
    notes.append(f"found no header: took {place} as data and numbered the columns (--header-line)")
    return None, first


def _n_filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row)


def _header_merit(grid: Grid, index: int) -> tuple[int, bool]:
    # Group names and units repeat, where names do not. A title tends to have an empty line below it.
    distinct = len({cell for cell in grid.rows[index] if not is_blank(cell) and not is_number(cell)})
    return distinct, grid.lines[index] + 1 in grid.lines[index + 1 : index + 2]


def _first_wide_row(grid: Grid, numeric: list[int]) -> int:
    for index, row in enumerate(grid.rows[:SAMPLE_ROWS]):
        cells = cells_at(row, numeric)
        if 2 * _n_filled(cells) > len(numeric) or (any(map(is_number, cells)) and not is_word(row[0])):
            return index
    return 0


def _numbers_are_names(grid: Grid, first: int, numeric: list[int]) -> bool:
    """Tell years, wavelengths and pandas' 0, 1, 2 from a first row of data, or say that it cannot be told."""
    row, below = grid.rows[first], grid.rows[first + 1 : first + 1 + VOTING_ROWS]
    if not below:
        return False
    for cell, *under in zip_longest(row, *below, fillvalue=""):
        if is_word(cell) and not is_date(cell) and 2 * sum(map(is_date, under)) > len(under):
            return True
    values = _numbers(row, numeric)
    others = [_numbers(other, numeric) for other in below]
    whole = _all_whole(values) and len(set(values)) == len(values) > 1
    unlike_the_rest = whole and not any(_all_whole(other) for other in others if len(other))
    counts_up = whole and bool(np.all(np.diff(values) == 1))
    blank_corner = is_blank(row[0]) and not any(is_blank(other[0]) for other in below)
    if counts_up and (blank_corner or (unlike_the_rest and values[0] == 0)):
        return True
    if unlike_the_rest and len(values) > 2 and _is_ordered(values):
        return True
    stands_out = _is_ordered(values) and not all(map(_is_ordered, others))
    doubtful = (
        unlike_the_rest
        or (counts_up and len(values) > 2)
        or (stands_out and len(values) >= MIN_SUSPICIOUS_RUN)
        or (whole and _lies_outside(values, others))
        or any(map(is_word, cells_at(row, numeric)))
    )
    if doubtful:
        line = grid.lines[first]
        raise TableError(
            f"{grid.unit} {line} ({listed(map(quoted, row))}) could be column names or data: "
            f"pass --header-line {line} for names, or --header-line 0 for data"
        )
    return False


def _numbers(row: Row, numeric: list[int]) -> np.ndarray:
    values = np.array([read_any_number(cell) for cell in cells_at(row, numeric)], dtype=np.float64)
    return values[np.isfinite(values)]


def _all_whole(values: np.ndarray) -> bool:
    return bool(np.all(values % 1 == 0))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _lies_outside(values: np.ndarray, others: list[np.ndarray]) -> bool:
    """Whether each value is further from its column's range than that range is wide."""
    complete = [other for other in others if len(other) == len(values)]
    if len(complete) < 5:
        return False
    low, high = np.min(complete, axis=0), np.max(complete, axis=0)
    return bool(np.all((values > 2 * high - low) | (values < 2 * low - high)))
