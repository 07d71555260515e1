"""Find the totals and remarks below the data."""

import re

import numpy as np

from diffgraph_fast.tables.dates import is_date
from diffgraph_fast.tables.frames import Floats, Row, is_blank
from diffgraph_fast.tables.header import cells_at
from diffgraph_fast.tables.ratings import is_answer
from diffgraph_fast.tables.spelling import is_number, is_word

SUMMARY_LABEL = re.compile(
    r"(?:(?:grand |sub-?)?totals?|sums?|means?|averages?|avg|median|min(?:imum)?|max(?:imum)?|count"
    r"|sd|std\.? ?(?:dev)?|stdev|standard deviation|summe|gesamt|mittelwert|somme|moyenne|totale|totaal"
    r"|合計|合计|итого)\.?(?: ?\(.*\))? ?:?",
    re.IGNORECASE,
)
MIN_ROWS_ABOVE_SUM = 5
SUM_TOLERANCE = 1e-4


def count_footer_rows(rows: list[Row], numeric: list[int]) -> int:
    end = len(rows)
    while numeric and end and _is_footer(rows, end - 1, numeric):
        end -= 1
    return len(rows) - end


def _is_footer(rows: list[Row], index: int, numeric: list[int]) -> bool:
    row = rows[index]
    position, label = next((position, cell) for position, cell in enumerate(row) if not is_blank(cell))
    if not is_word(label) or is_date(label) or any(map(is_answer, row)):
        return False
    if not any(map(is_number, cells_at(row, numeric))):
        return True
    # "Average" is a category, not a summary, if it also occurs further up.
    return bool(SUMMARY_LABEL.fullmatch(str(label).strip())) and not any(
        label in above[position : position + 1] for above in rows[:index]
    )


def last_row_is_sum(values: Floats) -> bool:
    """Whether the last row holds the totals of all columns, without saying so."""
    if len(values) <= MIN_ROWS_ABOVE_SUM:
        return False
    above, last = values[:-1], values[-1]
    with np.errstate(all="ignore"):
        matches = np.isclose(np.nansum(above, axis=0), last, rtol=SUM_TOLERANCE, atol=0)
    # Sparse counts match by chance: 0 = 0, or 1 = 1.
    telling = np.count_nonzero(above, axis=0) >= MIN_ROWS_ABOVE_SUM
    return bool(matches.all() and (telling & (last != 0)).any())
