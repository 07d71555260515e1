"""Gathers a text file's cells into columns. Plain numbers are parsed in bulk, with no string for each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np

from diffgraph_fast.tables.frames import Cell, Cells, Row

# Transposing block by block keeps the cells in cache.
BLOCK_ROWS = 256


class PlainLine(Sequence[Cell]):
    """A line with no quotes and no decimal commas, split only when a cell is asked for."""

    def __init__(self, text: str, delimiter: str) -> None:
        self.text = text
        self.delimiter = delimiter
        self._n_fields = text.count(delimiter) + 1

    def __len__(self) -> int:
        return self._n_fields

    def __iter__(self) -> Iterator[Cell]:
        return iter(self.text.split(self.delimiter))

    def __getitem__(self, index: Any) -> Any:
        return (
            self.text.partition(self.delimiter)[0] if index == 0 else self.text.split(self.delimiter)[index]
        )


def transposed(rows: Sequence[Row], width: int) -> Sequence[Cells]:
    """`width` columns; rows that end early are padded with blanks."""
    plain = [row for row in rows if isinstance(row, PlainLine) and len(row) == width]
    if len(plain) == len(rows):
        with suppress(ValueError):  # a word or a gap further down
            return _parsed_in_bulk(plain)
    columns: list[list[Cell]] = [[] for _ in range(width)]
    for start in range(0, len(rows), BLOCK_ROWS):
        block = rows[start : start + BLOCK_ROWS]
        for column, cells in zip_longest(columns, zip_longest(*block, fillvalue="")):
            column.extend(cells or [""] * len(block))
    return columns


def _parsed_in_bulk(rows: list[PlainLine]) -> list[Cells]:
    """Let NumPy parse the columns that start with bare numbers; the others stay text."""
    kinds = [
        np.float64 if _are_bare_numbers(cells) else object for cells in zip(*rows[:BLOCK_ROWS], strict=True)
    ]
    fields = [(str(position), kind) for position, kind in enumerate(kinds)]
    records = np.loadtxt(
        [row.text for row in rows], fields, delimiter=rows[0].delimiter, comments=None, ndmin=1
    )
    return [records[name].tolist() if kind is object else records[name] for name, kind in fields]


def _are_bare_numbers(cells: Sequence[Cell]) -> bool:
    try:
        np.array(cells, dtype=np.float64)
    except ValueError:
        return False
    return True
