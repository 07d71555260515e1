"""Finds the categories among the columns that a fit is given, and makes each a block of coordinates."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..helpers.trouble import InputError, Terms, notice
from ..tables.annotated import as_column
from ..tables.categories import (
    FEWEST_ROWS,
    MAX_LEVELS,
    Category,
    as_labels,
    has_common_levels,
    looks_categorical,
)
from ..tables.censoring import censored_values, censoring_note
from ..tables.conversion import MIN_NUMERIC_SHARE
from ..tables.ratings import plain, rating_values
from ..tables.spelling import TRUTH_WORDS, is_amount, read_number
from .columns import Name, listed
from .marginals import Floats

_SAMPLED_ROWS = 200


def is_labelled(column: Any) -> bool:
    """Whether a data frame's column is categorical, or text that is not just numbers with a stray word."""
    if hasattr(getattr(column, "dtype", None), "ordered"):
        return True
    if (array := np.asarray(column)).dtype.kind not in "OU" or (labels := as_column(array)).dtype.kind != "U":
        return False
    sample = labels[labels != ""][:_SAMPLED_ROWS].tolist()
    amounts = sum(is_amount(text) and plain(text) not in TRUTH_WORDS for text in sample)
    return amounts < MIN_NUMERIC_SHARE * len(sample) or _as_censored(labels) is not None


def _as_censored(labels: NDArray[np.str_]) -> Floats | None:
    """The values of text that is all numbers and detection limits."""
    if not any(np.char.startswith(np.char.lstrip(labels), sign).any() for sign in "<>\u2264\u2265"):
        return None
    readings = [read_number(cell, ".") for cell in labels.tolist()]
    values, words = np.array(readings, dtype=np.float64), [k for k, own in enumerate(readings) if own is None]
    if not words or len(censored := censored_values(labels.tolist(), values, words, ".")) < len(words):
        return None
    values[list(censored)] = list(censored.values())
    return values


def as_rating(column: Any) -> Floats | None:
    """The values of an ordered categorical, of answers such as "agree" and "yes", or of ``<0.6``."""
    labels = as_column(column)
    if (is_ordered := getattr(getattr(column, "dtype", None), "ordered", None)) is not None:
        codes = np.asarray(column.cat.codes, dtype=np.float64)
        if is_ordered:
            in_order = labels.dtype.kind != "U" and column.cat.categories.is_monotonic_increasing
            return labels if in_order else np.where(codes < 0, np.nan, codes)
    if labels.dtype.kind != "U":
        return None
    if (censored := _as_censored(labels)) is not None:
        return censored
    words, places = np.unique(labels, return_inverse=True)
    if len(words) > 4 * MAX_LEVELS:
        return None
    answers = set(map(plain, words)) - {""}
    if not (
        scale := TRUTH_WORDS if answers <= TRUTH_WORDS.keys() else rating_values(answers, has_numbers=False)
    ):
        return None
    return np.array([scale.get(plain(word), np.nan) for word in words])[places]


def coded(
    columns: dict[Name, Any], labelled: Collection[Name], named: Collection[Name]
) -> tuple[dict[Name, Floats], tuple[Category, ...]]:
    """The columns that can be nodes, as numbers. Those `named` are categories; those `labelled` may be."""
    values: dict[Name, Floats] = {}
    found: dict[Name, Category] = {}
    unusable, censored = [], []
    for name, column in columns.items():
        if name not in labelled and name not in named:
            values[name] = as_column(column).astype(np.float64)
        elif name not in named and (rating := as_rating(column)) is not None:
            values[name] = rating
            if (text := as_column(column)).dtype.kind == "U" and _as_censored(text) is not None:
                censored.append(name)
        elif has_common_levels(labels := as_labels(as_column(column))) and (
            name in named or looks_categorical(str(name), labels)
        ):
            found[name] = Category.of(0, labels)
            values[name] = found[name].codes(labels)
        elif name in named:
            raise InputError(
                f"column {name!r} cannot be a category: most of its rows have a value that is rare, or not "
                f"among its {MAX_LEVELS - 1} most common",
                Terms("take it out of categorical", "take it out of --categorical"),
            )
        else:
            unusable.append(name)
    if censored:
        notice(censoring_note(censored))
    if unusable:
        notice(f"left out {listed(unusable)}: text is a node only if it has a few values that repeat")
    if copies := _copies(values, [name for name in found if name not in named]):
        notice(f"left out {listed(copies)}, since another column holds the same categories under other names")
    values = {name: column for name, column in values.items() if name not in copies}
    if pooled := [name for name, category in found.items() if category.pooled and name not in copies]:
        notice(
            f"pooled the rare levels of {listed(pooled)} into one: a level needs {FEWEST_ROWS} rows, and a "
            f"category has at most {MAX_LEVELS} levels"
        )
    return values, tuple(found[name]._replace(column=k) for k, name in enumerate(values) if name in found)


def _copies(values: dict[Name, Floats], categories: list[Name]) -> list[Name]:
    """Those of the `categories` that are in one-to-one correspondence with a column that stays."""
    if not categories:
        return []
    table, places = (
        np.nan_to_num(np.array(list(values.values())), nan=-np.inf),
        {n: k for k, n in enumerate(values)},
    )
    stays = np.ones(len(table), dtype=bool)
    for own in (places[name] for name in reversed(categories)):
        _, firsts, codes = np.unique(table[own], return_index=True, return_inverse=True)
        others = np.flatnonzero(stays & (np.arange(len(table)) != own))
        for rows in (np.arange(min(_SAMPLED_ROWS, len(codes))), np.arange(len(codes))):
            others = others[
                (table[np.ix_(others, rows)] == table[np.ix_(others, firsts[codes[rows]])]).all(axis=1)
            ]
        stays[own] = not any(len(np.unique(table[other, firsts])) == len(firsts) for other in others)
    return [name for name in categories if not stays[places[name]]]


def owners_of(level_counts: NDArray[np.intp]) -> NDArray[np.intp]:
    """The column of each coordinate: one for every column, and then the further ones of the categories."""
    columns = np.arange(len(level_counts))
    return np.append(columns, np.repeat(columns, (level_counts - 2).clip(min=0)))


def as_coordinates(values: NDArray, level_counts: NDArray[np.intp]) -> NDArray:
    """(n, coordinates) from (n, D). A category's are the indicators of all its levels but the last."""
    if not level_counts.any():
        return values
    owners = owners_of(level_counts)
    further = [np.arange(1, count - 1) for count in level_counts[level_counts > 2]]
    levels, own = np.concatenate([np.zeros(len(level_counts)), *further]), values[:, owners]
    return np.where((level_counts[owners] == 0) | np.isnan(own), own, own == levels)
