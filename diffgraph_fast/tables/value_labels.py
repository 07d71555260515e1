"""What the value labels of an SPSS or Stata column say about its codes."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diffgraph_fast.tables.frames import Column, Floats
from diffgraph_fast.tables.ratings import is_no_answer, plain, rating_values

# Labels that leave more of the rows than this bare only mark points on a scale, such as its ends.
_BARE_SHARE = 0.1
_AMOUNT = re.compile(r"\d[\d,]*(?:\.\d+)?")


class Labelled(NamedTuple):
    values: Floats
    declined: tuple[str, ...] = ()  # the labels that were taken as gaps
    ratings: tuple[tuple[str, float], ...] = ()  # given only if the codes were out of order
    cells: Sequence[str] = ()  # each row's label, if the column is a category


def _wording(code: float, label: str) -> str:
    """Without the code that many files repeat in it, as in "3. Agree"."""
    return re.sub(rf"^[(\[]?{code:.15g}(?:[)\]]|\s*[-.:=)](?!\s*\d))\s*(?=\S)", "", plain(label))


def _is_monotone(values: list[float]) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _are_bands(words: Mapping[float, str]) -> bool:
    """Such as "under 18", "18-24" and "25 or over". Only the ends may have no number."""
    amounts = [_AMOUNT.search(word) for word in words.values()]
    numbers = [float(match[0].replace(",", "")) for match in amounts if match]
    return len(numbers) >= 2 and all(amounts[1:-1]) and _is_monotone(numbers)


def with_labels(column: Column, values: Floats, missing_words: Collection[str]) -> Labelled:
    """Answers such as "Don't know" become gaps. Labels that have no order make a category."""
    labels = {
        code: column.value_labels[code] for code in np.unique(values).tolist() if code in column.value_labels
    }
    words = {code: _wording(code, label) for code, label in labels.items()}
    gaps = [
        code
        for code, word in words.items()
        if is_no_answer(word) or {word, plain(labels[code])} & {*missing_words}
    ]
    gaps *= len(np.unique(values[~np.isnan(values)])) >= len(gaps) + 2  # "known" and "unknown" is a variable
    declined, values = tuple(labels[code] for code in gaps), np.where(np.isin(values, gaps), np.nan, values)
    words = {code: word for code, word in words.items() if code not in gaps}
    seen = values[~np.isnan(values)]
    if len(words) < 3 or np.mean(~np.isin(seen, list(words))) > _BARE_SHARE:
        return Labelled(values, declined)
    if (scale := rating_values(words.values(), has_numbers=False)) and scale.keys() >= {*words.values()}:
        if _is_monotone([scale[word] for word in words.values()]) or len(words) < len(np.unique(seen)):
            return Labelled(values, declined)
        steps = {code: scale[word] for code, word in words.items()}
        values = np.array([steps.get(code, np.nan) for code in values.tolist()])
        return Labelled(values, declined, tuple(scale.items()))
    if column.is_ordinal or _are_bands(words):
        return Labelled(values, declined)
    cells = ["" if np.isnan(code) else labels.get(code, f"code {code:.15g}") for code in values.tolist()]
    return Labelled(values, declined, cells=cells)
