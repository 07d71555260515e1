"""Column names as labels that matplotlib draws literally, briefly and in a font that has their letters."""

import functools
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib import font_manager, rcParams

from ..helpers.text import visible

_LONGEST = 30


def labels_for(names: Sequence[str | int]) -> tuple[list[str], dict[str, Any]]:
    """A distinct label for each name, and the text properties to draw them with."""
    labels = [_shortened(visible(name)) for name in names]
    default = str(font_manager.findfont(font_manager.FontProperties()))
    fallbacks, missing = _fallback_fonts(frozenset("".join(labels)), default)
    if missing:
        warnings.warn(
            "no installed font has the letters of some column names, so pictures show those columns' "
            "positions: install one that does, such as Noto Sans CJK",
            stacklevel=1,
        )
    repeats = Counter(labels)
    for index, label in enumerate(labels):
        if missing.intersection(label):
            labels[index] = f"column {index + 1}"
        elif repeats[label] > 1:
            labels[index] = f"{label} #{index + 1}"
    return labels, {"parse_math": False, "usetex": False, "family": [*rcParams["font.family"], *fallbacks]}


def _shortened(name: str) -> str:
    # Long names often differ only at one end, so the middle goes.
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 12]}…{name[-11:]}"


@functools.lru_cache(maxsize=8)
def _fallback_fonts(letters: frozenset[str], default: str) -> tuple[list[str], frozenset[str]]:
    """The font families that have the letters which `default` lacks, and the letters that none has."""
    missing, families = _lacking(default, letters), []
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # A last-resort font claims every letter, and draws boxes.
        usable = (font.style, font.weight) == ("normal", 400) and "lastresort" not in font.fname.lower()
        if missing and usable and (rest := _lacking(font.fname, missing)) != missing:
            families.append(font.name)
            missing = rest
    return families, missing


def _lacking(path: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives the files
        return letters
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))
