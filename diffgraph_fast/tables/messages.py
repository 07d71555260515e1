"""The error type, and phrasing that keeps messages to one short line."""

import re
from collections.abc import Iterable

MAX_QUOTED_CHARACTERS = 60
MAX_LISTED_ITEMS = 8


class TableError(ValueError):
    """A file cannot be read as a table of numbers. The message names the cause and the remedy."""


def one_line(text: object) -> str:
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    return " ".join(printable.split())


def quoted(value: object) -> str:
    text = str(value).strip()
    return repr(text if len(text) <= MAX_QUOTED_CHARACTERS else text[:MAX_QUOTED_CHARACTERS] + "...")


def example(cell: object) -> str:
    return f" (such as {quoted(cell)})"


def without_examples(note: str) -> str:
    """For a report that may be passed on, since an example is a cell, and can be someone's name."""
    return re.sub(r""" \(such as (['"])(?:\\.|(?!\1).)*\1\)""", "", note)


def listed(items: Iterable[object]) -> str:
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:MAX_LISTED_ITEMS])
    return shown if len(texts) <= MAX_LISTED_ITEMS else f"{shown} and {len(texts) - MAX_LISTED_ITEMS} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def located(unit: str, lines: Iterable[int]) -> str:
    """For instance "line 3" or "rows 4, 9"."""
    numbers = list(lines)
    return f"{unit}{'' if len(numbers) == 1 else 's'} {listed(numbers)}"
