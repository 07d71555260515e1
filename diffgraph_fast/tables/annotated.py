"""Take columns from data frames and from other libraries' arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.frames import Cells

_GAPS = ("None", "nan", "<NA>", "NaT")


def as_column(values: Any) -> NDArray:
    """Floats with NaN in the gaps or, if they are not all numbers, strings with "" there."""
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.view(np.int64))
    items = [None if not isinstance(item, str) and str(item) in _GAPS else item for item in array.tolist()]
    if all(item is None or isinstance(item, int | float) for item in items):
        return np.array(items, dtype=np.float64)
    return np.array(["" if item is None else str(item) for item in items], dtype=str)


def cells_of(values: Any) -> Cells:
    column = as_column(values)
    return column.tolist() if column.dtype.kind == "U" else column
