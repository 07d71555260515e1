"""The command-line flags that say how to read a table."""

from __future__ import annotations

import argparse
import csv
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffgraph_fast.tables import Table


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `table_from_options` reads."""
    group = parser.add_argument_group(
        "reading the table",
        "Most files need none of these. NAMES is a comma-separated list of column names or positions from 1.",
    )
    for flag, meaning in (
        ("--columns", "use only these columns"),
        ("--exclude", "leave out these columns"),
        ("--keep", "use these columns although they look like dates, identifiers or labelled categories"),
        ("--categorical", "take these columns of codes as unordered categories"),
    ):
        group.add_argument(flag, metavar="NAMES", type=split_names, action="extend", help=meaning)
    group.add_argument(
        "--exclude-rows",
        metavar="LINES",
        type=line_numbers,
        action="extend",
        help="leave out the rows in these lines of the file, such as 12,40",
    )
    group.add_argument(
        "--missing",
        metavar="WORD",
        action="append",
        help="a word or code that means a missing value, or NAME=WORD for one column; repeatable",
    )
    group.add_argument(
        "--gaps", choices=("use", "drop"), help="use every observed cell (default), or drop incomplete rows"
    )
    group.add_argument(
        "--transpose", action="store_true", default=None, help="the file has a row for each variable"
    )
    group.add_argument("--returns", choices=("simple", "log"), help="turn prices into returns")
    group.add_argument(
        "--order",
        choices=("oldest-first", "newest-first"),
        help="the rows' order, for --returns or --time-series",
    )
    group.add_argument("--sheet", metavar="NAME", help="the workbook's sheet, by name or position from 1")
    group.add_argument(
        "--header-line", metavar="N", type=int, help="the line with the names; 0 if there is none"
    )
    group.add_argument("--footer-rows", metavar="N", type=int, help="how many rows at the end are not data")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space'")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1251 or shift_jis")


def table_from_options(
    path: str | os.PathLike[str],
    namespace: argparse.Namespace,
    aside: Sequence[str] = (),
    time_series: bool = False,
) -> Table:
    """Read `path` as the parsed flags say."""
    # Imported here so that --help does not wait for NumPy.
    from diffgraph_fast.tables import read_table

    return read_table(
        path,
        columns=namespace.columns,
        exclude=namespace.exclude or (),
        keep=namespace.keep or (),
        missing=namespace.missing or (),
        returns=namespace.returns,
        order=namespace.order,
        sheet=namespace.sheet,
        header_line=namespace.header_line,
        footer_rows=namespace.footer_rows,
        delimiter=namespace.delimiter,
        decimal=namespace.decimal,
        encoding=namespace.encoding,
        # A time series keeps its incomplete rows in place, and the fit leaves them out.
        gaps="drop" if namespace.gaps == "drop" and not time_series else "keep",
        aside=aside,
        transpose=bool(namespace.transpose),
        time_series=time_series,
        categorical=namespace.categorical or (),
        exclude_rows=namespace.exclude_rows or (),
    )


def line_numbers(text: str) -> list[int]:
    return [int(field) for field in split_names(text)]


def split_names(text: str) -> list[str]:
    fields = next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True))
    return [field for field in fields if field]
