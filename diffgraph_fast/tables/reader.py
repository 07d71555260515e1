"""The steps from a file to a table of numbers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.choosing import (
    choose_categories,
    choose_measurements,
    note_declined,
    resolve_names,
)
from diffgraph_fast.tables.conversion import convert_columns
from diffgraph_fast.tables.covariates import possible_labels, requested_covariate
from diffgraph_fast.tables.delimited import read_delimited
from diffgraph_fast.tables.footer import last_row_is_sum
from diffgraph_fast.tables.formats import unpacked
from diffgraph_fast.tables.frames import Frame
from diffgraph_fast.tables.gaps import MIN_ROWS, check_row_count, usable_rows
from diffgraph_fast.tables.layout import lay_out
from diffgraph_fast.tables.matrices import read_h5ad, read_matrix_market, with_cells
from diffgraph_fast.tables.messages import TableError, counted, listed, one_line, quoted
from diffgraph_fast.tables.npy import read_npy
from diffgraph_fast.tables.parquet import read_parquet
from diffgraph_fast.tables.returns import oldest_first, to_returns
from diffgraph_fast.tables.roles import Role, role_of
from diffgraph_fast.tables.surveys import read_survey
from diffgraph_fast.tables.transposing import transposed_frame
from diffgraph_fast.tables.workbook import read_workbook

DECIMAL_MARKS = {"point": ".", "comma": ","}
READERS = {"parquet": read_parquet, "npy": read_npy, "h5ad": read_h5ad, "Matrix Market": read_matrix_market}


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers in a file.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_columns)
        Float64. All are finite, unless gaps were kept as NaN.
    names : tuple of str
        One unique name for each column.
    notes : tuple of str
        One line for each thing that was left out or assumed, to be shown to the user.
    others : tuple of (str, ndarray)
        The columns that were set aside, in the order given, and then labels and identifiers. They hold floats
        or strings, with NaN or "" in gaps. `DiffusionGraph` can condition on them by name.
    lines : sequence of int
        The line or row of the file that each row came from.
    categories : tuple of str
        The names of those `others` that are unordered categories. A graph has them as nodes, after `names`.
    """

    values: NDArray[np.float64]
    names: tuple[str, ...]
    notes: tuple[str, ...]
    others: tuple[tuple[str, NDArray], ...] = ()
    lines: Sequence[int] = ()
    categories: tuple[str, ...] = ()


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    keep: Sequence[str] = (),
    missing: Sequence[str] = (),
    returns: Literal["simple", "log"] | None = None,
    order: Literal["oldest-first", "newest-first"] | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    footer_rows: int | None = None,
    delimiter: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    gaps: Literal["drop", "keep"] = "drop",
    aside: Sequence[str] = (),
    transpose: bool = False,
    time_series: bool = False,
    categorical: Sequence[str] = (),
    exclude_rows: Sequence[int] = (),
) -> Table:
    """Read the columns of a CSV, TSV, xlsx, parquet, npy, SPSS, Stata, h5ad or Matrix Market file.

    Whatever is left as None is worked out from the file. Messages name each option by its
    command-line flag: ``--header-line`` is `header_line`.

    Parameters
    ----------
    path : path-like
        The file. Its content, not its extension, tells the format.
    columns : sequence of str, optional
        Use only these, in this order. Here and in `exclude` and `keep`, "3" is the third column
        unless a column has that name.
    exclude : sequence of str
        Leave these out.
    keep : sequence of str
        Use these although they look like dates or identifiers, or have value labels with no order.
    missing : sequence of str
        More words or codes, such as "-999", that mean a missing value. "age=0" is for one column.
    returns : {"simple", "log"}, optional
        Turn prices into returns, oldest first.
    order : {"oldest-first", "newest-first"}, optional
        The order of the file's rows, for `returns` and `time_series`.
    sheet : str, optional
        The name of a workbook's sheet, or its position from 1.
    header_line : int, optional
        The line or row with the column names, from 1; 0 if there is none.
    footer_rows : int, optional
        How many non-empty rows at the end are not data.
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {"point", "comma"}, optional
        The decimal mark.
    encoding : str, optional
        A Python codec name, such as "cp1251".
    gaps : {"drop", "keep"}
        What becomes of rows with a missing value.
    aside : sequence of str
        Columns to condition on, which go into `Table.others`.
    transpose : bool
        Whether the file has a row for each variable. Other options then name those variables.
    time_series : bool
        Put the rows in the order of their dates, oldest first.
    categorical : sequence of str
        Columns of codes to take as unordered categories, as text whose values repeat is.
    exclude_rows : sequence of int
        Leave out the rows at these `Table.lines`. In a time series they become gaps.

    Returns
    -------
    Table

    Raises
    ------
    TableError
        If the file is unreadable, ambiguous or too large.
    ImportError
        If the format needs a library that is not installed.
    """
    _check_choice("--returns", returns, ("simple", "log"))
    _check_choice("--order", order, ("oldest-first", "newest-first"))
    _check_choice("--decimal", decimal, tuple(DECIMAL_MARKS))
    _check_choice("gaps", gaps, ("drop", "keep"))
    if order and not (returns or time_series):
        raise TableError("--order has no effect without --returns or --time-series")
    if min(header_line or 0, footer_rows or 0) < 0:
        raise TableError("--header-line and --footer-rows cannot be negative")

    mark = DECIMAL_MARKS.get(decimal or "")
    notes: list[str] = []
    try:
        with unpacked(Path(path)) as file:
            frame = _read_frame(*file, sheet, header_line, footer_rows, delimiter, mark, encoding, notes)
    except OSError as error:
        raise TableError(f"cannot read {os.fspath(path)!r}: {one_line(error.strerror or error)}") from error
    if transpose:
        frame = with_cells(frame)
        frame = transposed_frame(frame, convert_columns(frame, mark, _as_texts(missing)), notes)
    check_row_count(len(frame.lines), MIN_ROWS + bool(returns))

    headings = [column.name for column in frame.columns]
    requested = resolve_names(headings, _as_texts(() if columns is None else columns), "--columns")
    kept = resolve_names(headings, _as_texts(keep), "--keep")
    excluded = set(resolve_names(headings, _as_texts(exclude), "--exclude"))
    apart = resolve_names(headings, _as_texts(aside), "--adjust, --group or --compare")
    if len(apart) < len(_as_texts(aside)):
        raise TableError("--adjust, --group and --compare name one column twice: name it once")
    excluded.update(apart)
    coded = resolve_names(headings, _as_texts(categorical), "--categorical")
    if coded and (returns or time_series):
        raise TableError("--categorical does not combine with --returns or --time-series")
    wanted = [
        name
        for name in dict.fromkeys(headings if columns is None else requested + kept + coded)
        if name not in excluded
    ]
    frame = with_cells(frame, {*wanted, *apart})
    # Columns that were not asked for still tell the decimal mark and the order of the dates.
    converted = convert_columns(frame, mark, _as_texts(missing))
    converted = [each.codes if each.codes and each.column.name in kept else each for each in converted]
    by_name = {each.column.name: (each, role_of(each)) for each in converted}
    candidates = [by_name[name] for name in wanted]
    note_declined([by_name[name][0] for name in (*wanted, *apart)], notes)
    categories = choose_categories(
        [] if returns or time_series else candidates, set(coded), _as_texts(missing), notes
    )
    candidates = [each for each in candidates if each[0].column.name not in categories]
    chosen = choose_measurements(frame, candidates, {*requested, *kept}, len(categories), notes)

    names = tuple(each.column.name for each in chosen)
    values = np.column_stack([np.empty((len(frame.lines), 0)), *(each.values for each in chosen)])
    if footer_rows is None and frame.may_have_footer and chosen and last_row_is_sum(values):
        values = values[:-1]
        notes.append(f"left out {frame.unit} {frame.lines[-1]}, the sum of the rows above (--footer-rows)")
    dates, rows = (
        next((each for each, role in by_name.values() if role is Role.DATE), None),
        np.arange(len(values)),
    )
    if returns:
        values, rows = to_returns(frame, chosen, values, dates, returns, order, notes)
    elif time_series:
        values = values[rows := oldest_first(len(values), dates, order, notes)]
    if (unwanted := _rows_at(exclude_rows, np.asarray(frame.lines)[rows], frame.unit, notes)).any():
        if time_series and gaps == "keep":
            values[unwanted] = np.nan
        else:
            values, rows = values[~unwanted], rows[~unwanted]
            check_row_count(len(rows), MIN_ROWS)
    if not (usable := usable_rows(values, names, gaps == "keep", notes)).all():
        values, rows = values[usable], rows[usable]
    values[np.isinf(values)] = np.nan

    others = [(name, requested_covariate(frame, *by_name[name], _as_texts(missing), notes)) for name in apart]
    others += categories.items()
    taken = {*names, *apart, *categories}
    others += possible_labels(
        [each for name, each in by_name.items() if name not in taken], _as_texts(missing)
    )
    aligned = tuple((name, column[rows]) for name, column in others)
    return Table(
        values, names, tuple(notes), aligned, np.asarray(frame.lines)[rows].tolist(), tuple(categories)
    )


def _rows_at(wanted: Sequence[int], lines: NDArray, unit: str, notes: list[str]) -> NDArray[np.bool_]:
    for line in np.setdiff1d(wanted, lines)[:1]:
        raise TableError(f"--exclude-rows: the table has no data in {unit} {line}")
    if (found := np.isin(lines, wanted)).any():
        notes.append(f"left out {counted(int(found.sum()), 'row')} (--exclude-rows)")
    return found


def _read_frame(
    path: Path,
    file_format: str,
    sheet: str | None,
    header_line: int | None,
    footer_rows: int | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    notes: list[str],
) -> Frame:
    for flag, value, formats in (
        ("--sheet", sheet, ("xlsx",)),
        ("--header-line", header_line, ("text", "xlsx")),
        ("--footer-rows", footer_rows, ("text", "xlsx")),
        ("--delimiter", delimiter, ("text",)),
        ("--encoding", encoding, ("text",)),
    ):
        if value is not None and file_format not in formats:
            raise TableError(f"{flag} does not apply to {file_format} files: leave it out")
    if file_format in READERS:
        return READERS[file_format](path, notes)
    if file_format in ("SPSS", "Stata"):
        return read_survey(path, file_format, notes)
    if file_format == "xlsx":
        grid = read_workbook(path, None if sheet is None else str(sheet), notes)
    else:
        grid = read_delimited(path, delimiter, decimal, encoding, notes)
    return lay_out(grid, header_line, footer_rows, notes)


def _check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise TableError(f"{flag} takes one of {listed(choices)}, not {quoted(value)}")


def _as_texts(items: Sequence[str]) -> list[str]:
    # A lone string is a sequence too, but nobody means its letters.
    return [items] if isinstance(items, str) else [str(item) for item in items]
