"""Put rows in the order of time, and turn prices into returns."""

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.conversion import Converted
from diffgraph_fast.tables.dates import day_numbers
from diffgraph_fast.tables.frames import Floats, Frame
from diffgraph_fast.tables.messages import TableError, counted, quoted

# Long weekends stay below this many times the usual step.
LONG_GAP_FACTOR = 7
ORDER_REMEDY = "pass --order oldest-first or --order newest-first"


def to_returns(
    frame: Frame,
    chosen: list[Converted],
    prices: Floats,
    dates: Converted | None,
    kind: str,
    order: str | None,
    notes: list[str],
) -> tuple[Floats, NDArray[np.intp]]:
    """One row fewer, oldest first, and the row that each ends in.

    A missing price gives missing returns, never one across the gap.
    """
    if len(faults := np.argwhere(prices <= 0)):
        row, position = faults[0]
        column = chosen[position].column
        raise TableError(
            f"{frame.describe_cell(column, row)} is not a positive price: leave out --returns, "
            f"or pass --missing {quoted(column.cells[row])} or --exclude {quoted(column.name)}"
        )
    if order is not None:
        source = "--order"
    elif dates is None:
        order, source = "oldest-first", "assumed, as there are no dates; see --order"
    else:
        order, source = _date_order(frame, dates, len(prices), notes), f"going by {quoted(dates.column.name)}"
    rows = np.arange(len(prices))[:: -1 if order == "newest-first" else 1]
    prices = prices[rows]
    notes.append(f"turned prices into {kind} returns, one row fewer; the file is {order} ({source})")
    with np.errstate(all="ignore"):
        ratios = prices[1:] / prices[:-1]
        return np.log(ratios) if kind == "log" else ratios - 1, rows[1:]


def oldest_first(
    n_rows: int, dates: Converted | None, order: str | None, notes: list[str]
) -> NDArray[np.intp]:
    """Rows with the same date keep their order, so several subjects may share one table."""
    if order is not None or dates is None:
        source = "--order" if order else "assumed, as there are no dates; see --order"
        notes.append(f"took the rows to be {order or 'oldest-first'} ({source})")
        return np.arange(n_rows)[:: -1 if order == "newest-first" else 1]
    name = quoted(dates.column.name)
    readings = day_numbers(dates.column.cells[:n_rows]) if dates.word_rows else [dates.values[:n_rows]]
    if not readings or np.isnan(readings[0]).any():
        raise TableError(f"not every date in column {name} can be read: {ORDER_REMEDY}")
    # Of day first and month first, the right one jumps about less.
    days = min(readings, key=lambda days: np.abs(np.diff(days)).sum())
    notes.append(f"put the rows in the order of {name}, oldest first (--order overrides that)")
    return np.argsort(days, kind="stable")


def _date_order(frame: Frame, dates: Converted, n_rows: int, notes: list[str]) -> str:
    column = dates.column
    readings = day_numbers(column.cells[:n_rows]) if dates.word_rows else [dates.values[:n_rows]]
    if not readings:
        raise TableError(f"not every date in column {quoted(column.name)} can be read: {ORDER_REMEDY}")
    all_steps = [np.diff(days) for days in readings]
    orders = {
        order: np.abs(steps)
        for steps in all_steps
        for order, sign in (("oldest-first", 1), ("newest-first", -1))
        if np.all(sign * steps > 0)
    }
    if len(orders) > 1:
        raise TableError(f"the dates in column {quoted(column.name)} read in both directions: {ORDER_REMEDY}")
    if not orders:
        row = max(map(_first_row_out_of_order, all_steps))
        raise TableError(
            f"{frame.describe_cell(column, row)} is missing, repeated or out of order: "
            f"sort the rows by date, or {ORDER_REMEDY}"
        )
    ((order, steps),) = orders.items()
    # Dates written as numbers, such as 20240131, do not measure days.
    if dates.word_rows and (n_gaps := np.count_nonzero(steps > LONG_GAP_FACTOR * np.median(steps))):
        notes.append(
            f"kept {counted(int(n_gaps), 'return')} across long gaps in the dates; "
            f"the longest is before {frame.unit} {frame.lines[int(steps.argmax()) + 1]}"
        )
    return order


def _first_row_out_of_order(steps: Floats) -> int:
    direction = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    return int(np.argmin(direction * steps > 0)) + 1
