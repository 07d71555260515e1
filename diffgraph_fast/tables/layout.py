"""Cut a grid of cells down to named columns of data."""

from diffgraph_fast.tables.cells import transposed
from diffgraph_fast.tables.footer import count_footer_rows
from diffgraph_fast.tables.frames import Cell, Frame, Grid, Row, is_blank, name_columns
from diffgraph_fast.tables.header import SAMPLE_ROWS, find_header, numeric_positions
from diffgraph_fast.tables.limits import check_counts
from diffgraph_fast.tables.messages import TableError, counted, located, quoted
from diffgraph_fast.tables.spelling import is_word

SUBTOTAL_LABELS = frozenset({"subtotal", "sub-total", "sub total"})


def lay_out(grid: Grid, header_line: int | None, footer_rows: int | None, notes: list[str]) -> Frame:
    if not grid.rows:
        raise TableError("the table is empty")
    numeric = numeric_positions(grid)
    header, start = find_header(grid, numeric, header_line, notes)
    if footer_rows is None:
        footer_rows = count_footer_rows(grid.rows[start:], numeric)
    end = max(start, len(grid.rows) - footer_rows)
    if footer := grid.lines[end:]:
        notes.append(
            f"left out {located(grid.unit, footer)} as totals or remarks below the data (--footer-rows)"
        )
    rows, lines = _data_rows(grid, header, range(start, end), notes)
    if not rows:
        raise TableError("the table has no rows of data: check the file, --header-line and --footer-rows")
    if grid.unit == "line":  # a sheet's cells cannot slip sideways
        if header is not None:
            header = _aligned_header(header, rows[:SAMPLE_ROWS], notes)
        _check_field_counts(header, rows, lines, notes)
    width = max(len(header or ()), max(map(len, rows)))
    check_counts(cells=width * len(rows))
    headings = [*(header or ()), *[""] * (width - len(header or ()))]
    columns = name_columns(headings, transposed(rows, width), notes)
    return Frame(columns, lines, grid.unit, grid.usual_decimal, may_have_footer=True)


def _data_rows(
    grid: Grid, header: list[Cell] | None, body: range, notes: list[str]
) -> tuple[list[Row], list[int]]:
    rows, lines, skipped = [], [], []
    for index in body:
        row = grid.rows[index]
        label = str(row[0]).strip().lower()
        is_comment = label.startswith("# ") and is_word(label) and all(map(is_word, row))
        is_header = header and row[0] == header[0] and list(row) == header and any(map(is_word, row))
        if is_comment or is_header or label in SUBTOTAL_LABELS:
            skipped.append(grid.lines[index])
        else:
            rows.append(row)
            lines.append(grid.lines[index])
    if skipped:
        notes.append(
            f"left out {located(grid.unit, skipped)} as comments, subtotals or repeats of the header"
        )
    return rows, lines


def _aligned_header(header: list[Cell], sample: list[Row], notes: list[str]) -> list[Cell]:
    widths = {len(row) for row in sample}
    if header[0] == "#" and widths == {len(header) - 1}:  # numpy.savetxt
        return header[1:]
    if widths == {len(header) + 1} and not all(is_blank(row[-1]) for row in sample):  # R's write.table
        labels = [row[0] for row in sample]
        if len(set(labels)) == len(labels) and all(str(cell).isdigit() or is_word(cell) for cell in labels):
            notes.append("the header is one field short: took the first field of each line as a row name")
            return ["", *header]
    return header


def _check_field_counts(
    header: list[Cell] | None, rows: list[Row], lines: list[int], notes: list[str]
) -> None:
    usual = sorted(map(len, rows))[len(rows) // 2]
    expected = usual if header is None else len(header)
    short = []
    for row, line in zip(rows, lines, strict=True):
        if len(row) > expected and (surplus := [cell for cell in row[expected:] if not is_blank(cell)]):
            raise TableError(
                f"line {line} has {len(row)} fields where {expected} are expected ({quoted(surplus[0])} is "
                "left over): quote values that contain the delimiter, or set --delimiter or --header-line"
            )
        if len(row) < min(usual, expected):
            short.append(line)
    if short:
        notes.append(
            f"took the last values as missing in {counted(len(short), 'line')} "
            f"with too few fields ({located('line', short)})"
        )
