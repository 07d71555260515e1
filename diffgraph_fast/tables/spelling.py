"""What one cell says: a number, a truth value, a missing value or a word."""

import math
import re
import unicodedata

from diffgraph_fast.tables.frames import Cell

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", ".", "..", "...", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat"}
    | {"null", "(null)", "none", "missing", "(blank)", "\\n", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
    | {"#n/a", "#n/a n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!"}
    | {"#calc!", "#error!", "#nv", "#wert!", "#zahl!", "#bezug!", "#valeur!", "#nombre!", "#n/d", "#n/b"}
)
TRUTH_WORDS = dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), 1.0) | dict.fromkeys(
    ("false", "no", "falsch", "faux", "falso"), 0.0
)
# Bare "R" or "K" would turn codes such as R12 into numbers, so only unmistakable signs count.
UNIT_SIGN = re.compile(
    r"%|(?:US|R|A|C|HK|NZ)?\$|[£¥¢\u20a0-\u20bf]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY)(?![A-Za-z])"
)

_PUNCTUATION = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'", "\u221e": "inf"}
)
_FULL_WIDTH = re.compile("[\uff01-\uff5e\uffe0-\uffe6]+")
_LIMIT = re.compile(r"(?P<side>[<>\u2264\u2265])=?\s*(?P<limit>.+)")
_UNDETECTED = re.compile(r"<\s*(?:l?lo[dq]|m?dl|[mr]l)|bdl|bl?oq|blq", re.IGNORECASE)
_EXCEL_TEXT = re.compile(r"=\"(.*)\"|'(.*?)'?")


def _grouped_number(decimal: str, separators: str) -> re.Pattern[str]:
    # The two-digit groups are Indian lakhs and crores.
    whole = rf"[1-9]\d{{0,2}}([{separators}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    return re.compile(rf"[+-]?{whole}(?:[{decimal}]\d*)?")


_GROUPED = {".": _grouped_number(".", ", '"), ",": _grouped_number(",", ". '")}


def normalised(text: str) -> str:
    if not text.isascii():
        # NFKC on the whole cell would read a footnote's superscript as one more digit.
        text = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
        text = text.translate(_PUNCTUATION)
    return text.strip()


def read_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value with the given decimal mark: NaN if it is missing, None if it is no number."""
    if not isinstance(cell, str):
        return cell
    value = _read_plain(cell, decimal)
    if value is not None:
        return value
    text = normalised(cell)
    if text.lower() in MISSING_WORDS:
        return math.nan
    if wrapped := _EXCEL_TEXT.fullmatch(text):
        text = wrapped[1] or wrapped[2] or ""
    text = UNIT_SIGN.sub("", text, count=1).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if text.startswith(("-", "+")):
        text = text[0] + text[1:].strip()
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    return _read_plain(text, decimal)


def _read_plain(text: str, decimal: str) -> float | None:
    # Python reads 1_2 as twelve; in a table it is a label.
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def read_limit(cell: Cell, decimal: str) -> tuple[int, float] | None:
    """For a value beyond a detection limit, -1 if it is under or 1 if over, and the limit or NaN."""
    if not isinstance(cell, str):
        return None
    if _UNDETECTED.fullmatch(text := normalised(cell)):
        return -1, math.nan
    match = _LIMIT.fullmatch(text)
    if not match or (limit := read_number(match["limit"], decimal)) is None or not math.isfinite(limit):
        return None
    return (-1 if match["side"] in "<\u2264" else 1), limit


def read_bound(cell: Cell, decimal: str) -> float | None:
    """Like `read_number`, but ``<5`` is 5."""
    if (value := read_number(cell, decimal)) is None and (found := read_limit(cell, decimal)):
        return found[1]
    return value


def read_any_number(cell: Cell) -> float | None:
    """Like `read_number`, for when it matters only what kind of cell this is. Truth values count."""
    for decimal in ".,":
        if (value := read_bound(cell, decimal)) is not None:
            return value
    return TRUTH_WORDS.get(str(cell).strip().lower())


def is_number(cell: Cell) -> bool:
    value = read_any_number(cell)
    return value is not None and not math.isnan(value)


def is_amount(cell: Cell) -> bool:
    """A number that is not just a bound, which can as well name a band such as an age group."""
    return is_number(cell) and not _LIMIT.fullmatch(normalised(str(cell)))


def is_word(cell: Cell) -> bool:
    return read_any_number(cell) is None
