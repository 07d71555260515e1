"""Decide which columns go into the table, and say what became of the others."""

import math
from collections.abc import Sequence
from difflib import get_close_matches

from numpy.typing import NDArray

from diffgraph_fast.tables.categories import as_labels, looks_categorical
from diffgraph_fast.tables.censoring import censoring_note
from diffgraph_fast.tables.conversion import Converted, check_numeric
from diffgraph_fast.tables.covariates import labels_of, note_near_twins
from diffgraph_fast.tables.frames import Column, Frame
from diffgraph_fast.tables.messages import TableError, counted, example, listed, one_line, quoted
from diffgraph_fast.tables.roles import Role, counts_rows

MIN_COLUMNS = 2


def resolve_names(names: Sequence[str], wanted: Sequence[str], flag: str) -> list[str]:
    """The names of the columns meant by name, by name in another case, or by position from 1."""
    known = set(names)
    resolved = []
    for text in map(one_line, wanted):
        matches = [text] if text in known else [name for name in names if name.casefold() == text.casefold()]
        if len(matches) == 1:
            resolved.append(matches[0])
        elif text.isdecimal() and 1 <= int(text) <= len(names):
            resolved.append(names[int(text) - 1])
        else:
            close = get_close_matches(text, names, n=1)
            hint = f"did you mean {quoted(close[0])}?" if close else f"there are {listed(map(quoted, names))}"
            raise TableError(f"{flag}: no column is named {quoted(text)}; {hint}")
    return list(dict.fromkeys(resolved))


def choose_categories(
    candidates: list[tuple[Converted, Role]], named: set[str], missing: Sequence[str], notes: list[str]
) -> dict[str, NDArray]:
    """The labels of the `named` columns, and of the text columns whose values repeat."""
    found = {}
    for converted, role in candidates:
        if (name := converted.column.name) in named or role is Role.TEXT:
            labels = labels_of(converted, missing) if converted.has_words else as_labels(converted.values)
            if name in named or looks_categorical(name, labels):
                found[name] = labels
                note_near_twins(name, labels, notes)
    if unasked := [name for name in found if name not in named]:
        has_codes = any(each.codes for each, _ in candidates if each.column.name in unasked)
        choice = "--keep takes one's codes as a rating" if has_codes else "--exclude leaves one out"
        notes.append(f"read {listed(map(quoted, unasked))} as unordered categories ({choice})")
    return found


def note_declined(used: list[Converted], notes: list[str]) -> None:
    if labels := dict.fromkeys(label for each in used for label in each.declined):
        names = listed(quoted(each.column.name) for each in used if each.declined)
        notes.append(f"took the codes labelled {listed(map(quoted, labels))} as missing, in {names}")


def choose_measurements(
    frame: Frame,
    candidates: list[tuple[Converted, Role]],
    forced: set[str],
    categories: int,
    notes: list[str],
) -> list[Converted]:
    chosen = []
    left_out: dict[Role, list[Converted]] = {}
    for converted, role in candidates:
        if role is Role.MEASUREMENT or converted.column.name in forced:
            chosen.append(converted.codes or converted)
            check_numeric(frame, chosen[-1])
        elif not (role is Role.EMPTY and converted.column.unnamed):  # trailing delimiters and margins
            left_out.setdefault(role, []).append(converted)
    reasons = [_reason(role, group) for role, group in left_out.items()]
    if len(chosen) + categories < MIN_COLUMNS:
        raise TableError(
            f"found {counted(len(chosen) + categories, 'column')} of numbers or categories, "
            f"and a graph needs {MIN_COLUMNS}"
            + "".join(f"; {reason}" for reason in reasons)
            + ": check --columns, --exclude, --delimiter and --header-line"
        )
    notes.extend(reasons)
    _note_assumptions(chosen, forced, notes)
    return chosen


def _reason(role: Role, group: list[Converted]) -> str:
    def described(converted: Converted) -> str:
        column = converted.column
        return quoted(column.name) + (
            example(column.cells[converted.word_rows[0]]) if role is Role.TEXT else ""
        )

    can_keep = role is not Role.EMPTY and any(
        not converted.word_rows or converted.codes for converted in group
    )
    remedy = " (--keep brings one back)" if can_keep else ""
    return (
        f"left out {counted(len(group), 'column')} as {role.value}: {listed(map(described, group))}{remedy}"
    )


def _note_ratings(chosen: list[Converted], notes: list[str]) -> None:
    """One note for each order. A column that leaves some answers unused goes with one that has them all."""
    orders: dict[tuple[str, ...], list[str]] = {}
    for each in sorted((each for each in chosen if each.ratings), key=lambda each: -len(each.ratings)):
        answers = sorted((value, word) for word, value in each.ratings if not math.isnan(value))
        order = tuple(word for _, word in answers)
        whole = next((known for known in orders if set(order) <= set(known)), order)
        orders.setdefault(whole, []).append(quoted(each.column.name))
    for order, names in orders.items():
        notes.append(f"read {listed(names)} as ratings, in the order {' < '.join(map(quoted, order))}")
    if declined := {word for each in chosen for word, value in each.ratings if math.isnan(value)}:
        notes.append(f"took {listed(map(quoted, sorted(declined)))} as missing")


def _note_assumptions(chosen: list[Converted], forced: set[str], notes: list[str]) -> None:
    def note(columns: list[Column], template: str) -> None:
        if columns:
            notes.append(template.format(listed(quoted(column.name) for column in columns)))

    _note_ratings(chosen, notes)
    if censored := [each.column.name for each in chosen if each.is_censored]:
        notes.append(censoring_note(censored))
    note(
        [each.column for each in chosen if each.truth_values], "read true or yes as 1, false or no as 0 in {}"
    )
    note(
        [each.column for each in chosen if each.unit_signs],
        "dropped percent and currency signs, so that 5% is 5, in {}",
    )
    note(
        [each.column for each in chosen if counts_rows(each.values) and each.column.name not in forced],
        "kept {}, where the values count up by one (for a row number, pass --exclude)",
    )
