"""Convert columns of cells to numbers, settling the decimal mark on the way."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from diffgraph_fast.tables.censoring import censored_values
from diffgraph_fast.tables.frames import Cell, Cells, Column, Floats, Frame
from diffgraph_fast.tables.messages import TableError, quoted
from diffgraph_fast.tables.ratings import MAX_LEVELS, plain, rating_values
from diffgraph_fast.tables.spelling import (
    TRUTH_WORDS,
    UNIT_SIGN,
    is_amount,
    is_number,
    normalised,
    read_bound,
    read_number,
)
from diffgraph_fast.tables.value_labels import with_labels

TRUTH_INITIALS = ({"t": 1.0, "f": 0.0}, {"y": 1.0, "n": 0.0})
# Below this share, numbers are accidents in a column of text, such as a ticker or a house number.
MIN_NUMERIC_SHARE = 0.1


@dataclass(frozen=True)
class Converted:
    column: Column
    values: Floats  # NaN where a cell is missing or a word
    word_rows: Sequence[int] = ()
    unsettled_row: int | None = None  # a cell such as 1,234 that nothing in the file explains
    unit_signs: bool = False
    truth_values: bool = False
    ratings: tuple[tuple[str, float], ...] = ()  # each answer in words, and its value
    is_censored: bool = False
    declined: tuple[str, ...] = ()  # value labels that were taken as gaps
    codes: "Converted | None" = None  # the numbers behind a category's value labels

    @property
    def has_words(self) -> bool:
        return bool(self.word_rows or self.truth_values or self.ratings)

    @cached_property
    def is_text(self) -> bool:
        n_numbers = int(np.count_nonzero(~np.isnan(self.values)))
        # Numbers with the other decimal mark make a faulty column of numbers, not one of text.
        n_misread = 0 if self.codes else sum(is_amount(self.column.cells[row]) for row in self.word_rows)
        return n_numbers + n_misread < MIN_NUMERIC_SHARE * (n_numbers + len(self.word_rows))


def convert_columns(frame: Frame, decimal: str | None, missing: Sequence[str]) -> list[Converted]:
    """A column's own cells settle its decimal mark; failing that, the other columns do."""
    evidence = [(decimal, None) if decimal else _decimal_evidence(column) for column in frame.columns]
    proven = {mark for mark, _ in evidence if mark}
    shared = next(iter(proven)) if len(proven) == 1 else None
    converted = []
    for column, (mark, doubtful_row) in zip(frame.columns, evidence, strict=True):
        mark = mark or shared
        if (
            mark is None
            and not proven
            and doubtful_row is not None
            and "." in str(column.cells[doubtful_row])
        ):
            mark = frame.usual_decimal
        words = {word.strip().lower() for word in missing_in(column.name, missing)}
        own = _convert(column, mark or ".", words, None if mark else doubtful_row)
        converted.append(_labelled(own, words) if column.value_labels else own)
    return converted


def missing_in(name: str, missing: Sequence[str]) -> list[str]:
    """The words that mean a gap in this column. ``NAME=WORD`` is for one column only."""
    return [word.removeprefix(f"{name}=") for word in missing]


def _labelled(converted: Converted, missing_words: set[str]) -> Converted:
    values, declined, ratings, cells = with_labels(converted.column, converted.values, missing_words)
    codes = Converted(converted.column, values, ratings=ratings, declined=declined)
    if not cells:
        return codes
    column, words = replace(converted.column, cells=cells), [row for row, cell in enumerate(cells) if cell]
    return Converted(column, np.full(len(values), np.nan), words, declined=declined, codes=codes)


def _decimal_evidence(column: Column) -> tuple[str | None, int | None]:
    """The decimal mark that the column proves, or else the first row that reads both ways."""
    doubtful_row = None
    if not isinstance(column.cells, np.ndarray):
        for row, cell in enumerate(column.cells):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                with_point, with_comma = read_bound(cell, "."), read_bound(cell, ",")
                if (with_point is None) != (with_comma is None):
                    return ("," if with_point is None else "."), None
                if doubtful_row is None and with_point is not None and not math.isnan(with_point):
                    doubtful_row = row
    return None, doubtful_row


def _convert(column: Column, decimal: str, missing_words: set[str], unsettled_row: int | None) -> Converted:
    cells = column.cells
    values = cells.copy() if isinstance(cells, np.ndarray) else _plain_values(cells, decimal)
    word_rows: list[int] = []
    unit_signs = truth_values = False
    ratings: dict[str, float] = {}
    censored: dict[int, float] = {}
    # A code such as -999 is missing however it is written, and whatever precision it was stored in.
    codes = np.array([code for word in missing_words if (code := read_number(word, decimal)) is not None])
    with np.errstate(over="ignore"):
        codes = np.append(codes, codes.astype(np.float32))
    if values is None:
        readings = [read_number(cell, decimal) for cell in cells]
        values = np.array(readings, dtype=np.float64)
        words = {row: str(cells[row]).strip().lower() for row, value in enumerate(readings) if value is None}
        words = {row: word for row, word in words.items() if word not in missing_words}
        if np.isin(values[~np.isnan(values)], (0, 1)).all() and (truths := _truth_values(words)):
            values[list(truths)] = list(truths.values())
            words = {row: word for row, word in words.items() if row not in truths}
            truth_values = True
        elif words and (ratings := _ratings(cells, values, missing_words)):
            spellings = {cell: ratings.get(plain(cell)) for cell in set(cells)}
            values = np.array(
                [v if spellings[c] is None else spellings[c] for c, v in zip(cells, values, strict=True)]
            )
            words = {}
        elif censored := censored_values(
            cells, np.where(np.isin(values, codes), np.nan, values), words, decimal
        ):
            words = {row: word for row, word in words.items() if row not in censored}
        word_rows = list(words)
        unit_signs = bool(UNIT_SIGN.search(normalised(" ".join(map(str, cells)))))
    values[np.isin(values, codes)] = np.nan
    values[list(censored)] = list(censored.values())
    return Converted(
        column,
        values,
        word_rows,
        unsettled_row,
        unit_signs,
        truth_values,
        tuple(ratings.items()),
        bool(censored),
    )


def _ratings(cells: Cells, values: Floats, missing_words: set[str]) -> dict[str, float]:
    texts, numbers = (
        {cell for cell, value in zip(cells, values, strict=True) if math.isnan(value)},
        values[~np.isnan(values)],
    )
    if len(texts) > 4 * MAX_LEVELS or len(np.unique(numbers)) > MAX_LEVELS or (numbers % 1).any():
        return {}
    return (
        rating_values({plain(text) for text in texts} - set(map(plain, missing_words)), bool(len(numbers)))
        or {}
    )


def _plain_values(cells: Sequence[Cell], decimal: str) -> Floats | None:
    """The quick way, for a column of text that holds nothing but bare numbers."""
    with suppress(TypeError, ValueError):
        text = "\0".join(cells)  # type: ignore[arg-type]
        if "_" not in text and not (decimal == "," and "." in text):
            plain = cells if decimal == "." else text.replace(",", ".").split("\0")
            return np.fromiter(map(float, plain), np.float64, len(cells))
    return None


def _truth_values(words: dict[int, str]) -> dict[int, float]:
    vocabulary = set(words.values())
    meanings = next((pair for pair in TRUTH_INITIALS if vocabulary == set(pair)), TRUTH_WORDS)
    truths = {row: meanings[word] for row, word in words.items() if word in meanings}
    return truths if 2 * len(truths) > len(words) else {}


def check_numeric(frame: Frame, converted: Converted) -> None:
    """Refuse a column whose values would be wrong or incomplete."""
    column = converted.column
    exclude = f"--exclude {quoted(column.name)}"
    if converted.word_rows:
        row = converted.word_rows[0]
        cell = column.cells[row]
        if is_number(cell) and any(mark in str(cell) for mark in ".,"):
            problem = f"has another decimal mark than expected: correct it, or set --decimal or {exclude}"
        else:
            problem = f"is not a number: correct it, or pass --missing {quoted(cell)} or {exclude}"
            if row == 0:
                problem += " or --header-line"
            elif row == len(column.cells) - 1:
                problem += " or --footer-rows"
        raise TableError(f"{frame.describe_cell(column, row)} {problem}")
    if converted.unsettled_row is not None:
        raise TableError(
            f"{frame.describe_cell(column, converted.unsettled_row)} could have a decimal mark "
            "or a thousands separator: pass --decimal point or --decimal comma"
        )
    if converted.unit_signs:
        _check_one_unit(frame, converted, exclude)


def _check_one_unit(frame: Frame, converted: Converted, exclude: str) -> None:
    column = converted.column
    first_rows: dict[str, int] = {}
    for row in np.flatnonzero(np.isfinite(converted.values) & (converted.values != 0)).tolist():
        sign = UNIT_SIGN.search(normalised(str(column.cells[row])))
        first_rows.setdefault(sign[0] if sign else "", row)
    # Accountants mark only the first amount with its currency, but 5% beside 0.05 is two scales.
    if "%" not in first_rows:
        first_rows.pop("", None)
    if len(first_rows) > 1:
        first, second, *_ = first_rows.values()
        raise TableError(
            f"{frame.describe_cell(column, second)} is not in the unit of {quoted(column.cells[first])} "
            f"in {frame.unit} {frame.lines[first]}: use one unit, or pass {exclude}"
        )
