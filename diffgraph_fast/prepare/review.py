"""The checks of a table's content, in the order in which they run."""

from .dependence import notice_dependence, notice_transposed
from .marginals import Floats
from .missing_codes import notice_codes
from .repeats import without_blanks, without_repeats
from .rows import Adjustments, Rows, check_enough
from .totals import notice_shares, refuse_totals


def without_false_rows(rows: Rows, adjustments: Adjustments) -> Rows:
    """Leaves out duplicated rows and rows of zeros, except in a time series, where they can be quiet days."""
    if adjustments.time_series:
        return rows
    if (numbers := rows.numeric().values).shape[1] > 1 and not (kept := without_blanks(numbers)).all():
        rows = check_enough(rows.at(kept))
    return rows if (kept := without_repeats(rows.values)).all() else check_enough(rows.at(kept))


def review_adjusted(rows: Rows, values: Floats, adjustments: Adjustments) -> None:
    """`values` are those of `rows` after the adjustments."""
    categories = {rows.names[each.column]: rows.values[:, each.column] for each in rows.categories}
    if categories:
        values, rows = values[:, rows.level_counts == 0], rows.numeric()
    if values.shape[1] < 2:
        return
    # Either of the first two problems would make the later checks raise false alarms.
    if notice_transposed(rows) or notice_codes(rows.values, rows.names):
        return
    if not adjustments.compositional and not notice_shares(rows.values):
        refuse_totals(rows.values, rows.names)
    notice_dependence(rows, values, adjustments, categories)
