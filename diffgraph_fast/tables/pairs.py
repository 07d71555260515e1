"""Read a list of pairs of columns."""

import os
from collections.abc import Sequence
from pathlib import Path

from diffgraph_fast.tables.choosing import resolve_names
from diffgraph_fast.tables.delimited import read_delimited
from diffgraph_fast.tables.frames import is_blank
from diffgraph_fast.tables.messages import TableError, one_line, quoted


def read_pairs(
    path: str | os.PathLike[str], names: Sequence[str], flag: str, notes: list[str]
) -> list[tuple[str, str]]:
    """The first two cells of each line of a text file, as `names`. The first line may be a header."""
    try:
        grid = read_delimited(Path(path), None, None, None, [])
    except OSError as error:
        raise TableError(
            f"{flag}: cannot read {os.fspath(path)!r}: {one_line(error.strerror or error)}"
        ) from error
    except TableError as error:
        raise TableError(f"{flag}: {error}") from error
    pairs = []
    for line, row in zip(grid.lines, grid.rows, strict=True):
        cells, where = [one_line(cell) for cell in row if not is_blank(cell)][:2], f"{flag}, line {line}"
        if len(cells) < 2:
            raise TableError(f"{where}: a line must name two columns")
        known = {name.casefold() for name in names} if line == grid.lines[0] else None
        if (
            known
            and len(grid.rows) > 1
            and not any(cell.casefold() in known or cell.isdecimal() for cell in cells)
        ):
            notes.append(f"{flag}: took {quoted(cells[0])} and {quoted(cells[1])} as a header")
            continue
        first, second = (resolve_names(names, [cell], where)[0] for cell in cells)
        pairs.append((first, second))
    return pairs
