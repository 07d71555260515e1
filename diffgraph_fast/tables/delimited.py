"""Split CSV, TSV and their relatives into cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from diffgraph_fast.tables.cells import PlainLine
from diffgraph_fast.tables.decoding import decode
from diffgraph_fast.tables.frames import Grid, Row
from diffgraph_fast.tables.limits import MAX_COLUMNS, check_counts
from diffgraph_fast.tables.messages import TableError, quoted
from diffgraph_fast.tables.spelling import is_number

DELIMITERS = "\t;|,"
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
SAMPLE_LINES = 200
SAMPLE_CHARACTERS_PER_LINE = 500
EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def read_delimited(
    path: Path, delimiter: str | None, decimal: str | None, encoding: str | None, notes: list[str]
) -> Grid:
    lines = _split_lines(decode(path.read_bytes(), encoding, notes))
    if declared := EXCEL_DELIMITER_LINE.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = _checked_delimiter(delimiter) if delimiter else _detect_delimiter(lines)
    if delimiter != " ":  # refuse before any splitting
        check_counts(cells=sum(line.count(delimiter) + 1 for line in lines if line))
    rows, numbers, n_cells = [], [], 0
    for number, row in _records(lines, delimiter, decimal):
        n_cells += len(row)
        check_counts(columns=len(row), cells=n_cells)
        rows.append(row)
        numbers.append(number)
    return Grid(rows, numbers, "line", usual_decimal=None if delimiter == ";" else ".")


def _split_lines(text: str) -> list[str]:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_counts(rows=text.count("\n"))
    return text.split("\n")


def _checked_delimiter(delimiter: str) -> str:
    character = DELIMITER_NAMES.get(delimiter, delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise TableError(f"--delimiter takes one character, 'tab' or 'space', not {quoted(delimiter)}")
    return character


def _detect_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves most text inside numbers: equal field counts cannot settle "1,5;2,5"."""
    sample = [line[:SAMPLE_CHARACTERS_PER_LINE] for line in islice(filter(str.strip, lines), SAMPLE_LINES)]

    def numeric_characters(delimiter: str) -> int:
        total = 0
        for line in sample:
            with suppress(csv.Error):
                fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                if len(fields) > 1:
                    total += sum(len(field.strip()) for field in fields if is_number(field))
        return total

    scores = {delimiter: numeric_characters(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__ if any(scores.values()) else "".join(sample).count)
    # Spaces also occur inside dates and names, so they come last.
    if 2 * sum(best in line for line in sample) < len(sample) and numeric_characters(" ") > scores[best]:
        return " "
    return best


def _records(lines: list[str], delimiter: str, decimal: str | None) -> Iterator[tuple[int, Row]]:
    """The first line number and the fields of each record that is not empty."""
    content = re.compile(rf"[^\s{re.escape(delimiter)}]")
    points_expected = delimiter in ",\t" and decimal != ","
    start = 0
    while start < len(lines):
        line, n_lines = lines[start], 1
        if '"' in line:
            fields, n_lines = _quoted_record(lines, start, delimiter)
            if any(map(str.strip, fields)):
                yield start + 1, fields
        elif content.search(line):
            if points_expected and (delimiter == "," or "," not in line):
                yield start + 1, PlainLine(line, delimiter)
            else:
                # Faster than the csv module, and bounded however long the line is.
                yield start + 1, line.split(None if delimiter == " " else delimiter, MAX_COLUMNS)
        start += n_lines


def _quoted_record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    def parse(strict: bool) -> tuple[list[str], int]:
        rest = (lines[index].strip(" ") + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
        return next(reader), reader.line_num

    try:
        fields, n_lines = parse(strict=False)
        # Left lenient, a stray quote would swallow the rows after it without a word.
        return parse(strict=True) if n_lines > 1 else (fields, n_lines)
    except csv.Error:
        raise TableError(
            f"line {start + 1}: a quotation mark is not closed in {quoted(lines[start])}: close or remove it"
        ) from None
