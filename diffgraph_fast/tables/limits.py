"""Limits on size, checked before the memory is spent."""

from diffgraph_fast.tables.messages import TableError

MAX_BYTES = 2**30
MAX_ROWS = 5_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 50_000_000


def check_bytes(n_bytes: int, subject: str) -> None:
    if n_bytes > MAX_BYTES:
        raise TableError(
            f"{subject} is {n_bytes:,} bytes, over the limit of {MAX_BYTES:,}: save a part of it"
        )


def check_counts(*, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for count, limit, noun in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TableError(f"the table is over the limit of {limit:,} {noun}: save a part of it")
