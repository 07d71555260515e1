"""Values beyond a detection limit, written as ``<0.6`` or ``>100``."""

from collections.abc import Collection, Iterable

import numpy as np

from diffgraph_fast.tables.frames import Cells, Floats
from diffgraph_fast.tables.messages import listed, quoted
from diffgraph_fast.tables.spelling import read_limit

# Far above float32's rounding, and far below a measurement's.
_HAIR = 1e-5


def censored_values(cells: Cells, values: Floats, words: Collection[int], decimal: str) -> dict[int, float]:
    """The value of each row among `words` that is beyond a limit. `values` has the column's plain numbers.

    All that are under a limit tie for the lowest rank, and all that are over one for the highest.
    """
    readings = {cell: read_limit(cell, decimal) for cell in {cells[row] for row in words}}
    limits = {row: reading for row in words if (reading := readings[cells[row]])}
    numbers = values[np.isfinite(values)]
    # With few plain numbers, these are the names of bands: "<18", "18-65", ">65".
    if len(numbers) <= len(words) - len(limits):
        return {}
    ends = {}
    for side in {side for side, _ in limits.values()}:
        furthest = (side * numbers).max()
        beyond = furthest + _HAIR * (abs(furthest) or 1)
        stated = [side * limit for own, limit in limits.values() if own == side and side * limit > furthest]
        ends[side] = side * min(stated, default=beyond)
    return {row: ends[side] for row, (side, _) in limits.items()}


def censoring_note(names: Iterable[object]) -> str:
    return (
        f"read cells such as <x and >x in {listed(map(quoted, names))} as beyond a detection limit: they tie "
        "for their column's lowest or highest rank"
    )
