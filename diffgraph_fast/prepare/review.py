"""The checks of what is in a table, in the order in which they run."""

from .codes import notice_codes
from .dependence import notice_dependence, notice_transposed
from .marginals import Floats
from .repeats import without_blanks, without_repeats
from .rows import Remedies, Rows, check_enough
from .totals import notice_shares, refuse_totals


def reviewed(rows: Rows, remedies: Remedies) -> Rows:
    """The rows that are observations of their own."""
    # In a time series, a row that repeats the last one or is all zero is a quiet day.
    for check in () if remedies.time_series else (without_blanks, without_repeats):
        if not (kept := check(rows.values)).all():
            rows = check_enough(rows.at(kept))
    return rows


def review_remedied(rows: Rows, values: Floats, remedies: Remedies) -> None:
    # Each of the first two would set off the later checks, for no cause of their own.
    if notice_transposed(rows) or notice_codes(rows.values, rows.names):
        return
    if not remedies.compositional and not notice_shares(rows.values):
        refuse_totals(rows.values, rows.names)
    notice_dependence(rows, values, remedies)
