"""Drop the rows that have missing values, or say that they were kept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.frames import Floats
from diffgraph_fast.tables.messages import TableError, counted, listed, quoted

MIN_ROWS = 3
# Fewer complete rows than this, out of over twice as many, point to a column that should go instead.
MIN_SURVIVING_ROWS = 10


def check_row_count(n_rows: int, needed: int) -> None:
    if n_rows < needed:
        raise TableError(f"the table has {counted(n_rows, 'row')} of data, and at least {needed} are needed")


def usable_rows(values: Floats, names: Sequence[str], keep: bool, notes: list[str]) -> NDArray[np.bool_]:
    gaps = ~np.isfinite(values)
    complete = np.asarray(~gaps.any(axis=1))
    n_rows, n_complete = len(values), int(complete.sum())
    if n_complete == n_rows:
        return complete
    counts = gaps.sum(axis=0)
    worst_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    culprits = listed(f"{quoted(names[position])} ({counts[position]:,})" for position in worst_first)
    cause = f"{'missing or infinite' if np.isinf(values).any() else 'missing'} values in {culprits}"
    if keep:
        notes.append(
            f"read all {n_rows:,} rows, of which {n_rows - n_complete:,} have {cause} "
            "(--gaps drop leaves those out)"
        )
        return np.ones(n_rows, dtype=bool)
    if n_complete < max(MIN_ROWS, min(MIN_SURVIVING_ROWS, n_rows / 2)):
        raise TableError(
            f"only {n_complete} of {n_rows:,} rows are complete, owing to {cause}: "
            "leave out the worst columns with --exclude"
        )
    notes.append(f"left out {n_rows - n_complete:,} of {n_rows:,} rows for {cause}")
    return complete
