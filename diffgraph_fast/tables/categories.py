"""Columns of unordered labels, as codes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.frames import Floats
from diffgraph_fast.tables.roles import IDENTIFIER_NAME

MAX_LEVELS, FEWEST_ROWS = 24, 5
POOLED = "(other)"


class Category(NamedTuple):
    """The `levels` have the codes 0, 1, ... by falling count, so that their names and order cannot matter.

    The `pooled` labels share one more code.
    """

    column: int
    levels: Sequence[str]
    pooled: Sequence[str] = ()

    @classmethod
    def of(cls, column: int, labels: NDArray[np.str_]) -> "Category":
        names, firsts, counts = np.unique(labels[labels != ""], return_index=True, return_counts=True)
        ordered, kept = names[np.lexsort((firsts, -counts))].tolist(), int((counts >= FEWEST_ROWS).sum())
        kept = min(kept, MAX_LEVELS - 1)
        return cls(column, ordered) if kept + 1 >= len(names) else cls(column, ordered[:kept], ordered[kept:])

    @property
    def names(self) -> list[str]:
        """One for each code."""
        return [*self.levels, *[POOLED] * bool(self.pooled)]

    def codes(self, labels: NDArray[np.str_]) -> Floats:
        """NaN for a gap. A new label joins the pooled ones, or is a gap if there are none."""
        known = {level: float(code) for code, level in enumerate(self.levels)} | {"": np.nan}
        other, (names, places) = (
            len(self.levels) if self.pooled else np.nan,
            np.unique(labels, return_inverse=True),
        )
        return np.array([known.get(name, other) for name in names.tolist()], dtype=np.float64)[places]


def as_labels(column: NDArray) -> NDArray[np.str_]:
    """From text or codes, with "" in the gaps."""
    if column.dtype.kind == "U":
        return column
    values, places = np.unique(column + 0.0, return_inverse=True)
    return np.array([f"{value:.15g}" if np.isfinite(value) else "" for value in values], dtype=str)[places]


def has_common_levels(labels: NDArray[np.str_]) -> bool:
    """Whether most rows keep their own level, unlike those of identifiers and free text."""
    category = Category.of(0, labels)
    return len(category.levels) > 0 and 2 * np.isin(labels, category.levels).sum() > (labels != "").sum()


def looks_categorical(name: str, labels: NDArray[np.str_]) -> bool:
    varies = len(np.unique(labels[labels != ""])) > 1
    return varies and has_common_levels(labels) and not IDENTIFIER_NAME.fullmatch(name)
