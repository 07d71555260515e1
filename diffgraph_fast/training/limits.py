"""Refuses at once a table that the pairwise energy could not be fitted to."""

import torch

from ..helpers.memory import free_bytes, size_text
from ..helpers.trouble import InputError, Terms, TooLargeError
from .pairwise import rows_per_level

MAX_COLUMNS = 50_000
# Measured: the arrays of one noise level and of a screen, and the copies of the table that a whole fit holds.
_BYTES_PER_LEVEL_CELL, _BYTES_PER_CELL = 140, 24
_FEWER_COLUMNS = Terms("choose fewer columns", "choose fewer columns with --columns")


def check_table_size(rows: int, columns: int, device: torch.device) -> None:
    distinct, repeats = rows_per_level(rows, columns)
    needed = columns * (_BYTES_PER_LEVEL_CELL * distinct * repeats + _BYTES_PER_CELL * rows)
    size = f"{rows:,} rows of {columns:,} columns need about {size_text(needed)}"
    if columns > MAX_COLUMNS:
        raise InputError(
            f"the pairwise model takes at most {MAX_COLUMNS:,} columns: {size}, and screens of "
            f"{columns * (columns - 1) // 2:,} pairs",
            _FEWER_COLUMNS,
        )
    if needed > (free := free_bytes(device)):
        raise TooLargeError(f"{size}, and {size_text(free)} is free", _FEWER_COLUMNS)
