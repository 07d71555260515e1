"""Users' text, shown safely and tidily."""

import unicodedata
from collections.abc import Sequence
from typing import Any

# Controls, surrogates and line separators; then the bidirectional overrides and what XML forbids.
_HIDDEN_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_HIDDEN = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"
_WIDEST_COLUMN = 40


def visible(text: object) -> str:
    """`text` on one line, with escapes such as ``\\x1b`` for what a terminal would obey or XML forbids."""
    return "".join(
        ascii(character)[1:-1]
        if character in _HIDDEN or unicodedata.category(character) in _HIDDEN_CATEGORIES
        else character
        for character in str(text)
    )


def column_names(graph: Any) -> list[str | int]:
    return list(getattr(graph, "feature_names_in_", range(graph.n_features_in_)))


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """A table for a terminal: the first `text_columns` flush left, and the rest flush right."""
    widths = [min(max(map(_width, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for position, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if position < text_columns else padding + cell)
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )
