"""Where a table's missing values are."""

import numpy as np
from numpy.typing import NDArray

from ..helpers.memory import BLOCK_CELLS

# A test needs more degrees of freedom than this.
MIN_FREEDOM = 5


def is_missing(column: NDArray) -> NDArray[np.bool_]:
    """For a column of numbers or of labels."""
    return np.asarray(column == "" if column.dtype.kind == "U" else ~np.isfinite(column))


def occupied_rows(values: NDArray) -> NDArray[np.bool_]:
    """Which rows have at least one observed value."""
    return np.asarray(~np.isnan(values).all(axis=1))


def seldom_observed_together(X: NDArray) -> NDArray[np.int64]:
    """(P, 2): the pairs i < j that are observed together in too few rows for any test."""
    seen = ~np.isnan(X.T)
    counts, least, found = seen.sum(axis=1), MIN_FREEDOM + 2, [np.empty((0, 2), dtype=np.int64)]
    suspects = np.flatnonzero(counts + counts.min() - len(X) < least)
    marks, step = seen[suspects].astype(np.float32), max(BLOCK_CELLS // max(len(suspects), 1), 1)
    for first in range(0, len(suspects), step):
        i, j = np.nonzero(marks[first : first + step] @ marks.T < least)
        found.append(suspects[np.column_stack([i + first, j])[i + first < j]])
    return np.concatenate(found)
