"""The columns that are not measurements, as labels or numbers that the rows can be conditioned on."""

import hashlib
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from diffgraph_fast.tables.conversion import Converted, check_numeric, missing_in
from diffgraph_fast.tables.dates import day_numbers
from diffgraph_fast.tables.frames import Frame
from diffgraph_fast.tables.messages import quoted
from diffgraph_fast.tables.roles import Role
from diffgraph_fast.tables.spelling import normalised

# "None" and "-" can be a treatment and a strand.
GAPS = frozenset({"", "na", "n/a", "nan", "#n/a", "<na>", "null"})
LONGEST_LABEL, MAX_UNASKED, SAMPLE_ROWS = 64, 24, 50


def _label(cell: object, gaps: frozenset[str]) -> str:
    text = unicodedata.normalize("NFC", normalised(str(cell)))
    if len(text) > LONGEST_LABEL:  # an array of strings is as wide as its longest
        return text[: LONGEST_LABEL - 16] + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
    return "" if text.lower() in gaps else text


def labels_of(converted: Converted, missing: Sequence[str]) -> NDArray:
    gaps = GAPS | {word.strip().lower() for word in missing_in(converted.column.name, missing)}
    spellings = {cell: _label(cell, gaps) for cell in set(converted.column.cells)}
    return np.array([spellings[cell] for cell in converted.column.cells], dtype=str)


def note_near_twins(name: str, labels: NDArray, notes: list[str]) -> None:
    """They may be typing errors, or identifiers in which case matters."""
    seen: dict[str, str] = {}
    for label in np.unique(labels).tolist():
        if (twin := seen.setdefault(" ".join(label.casefold().rstrip(".").split()), label)) != label and twin:
            notes.append(
                f"took {quoted(twin)} and {quoted(label)} in {quoted(name)} as different labels "
                "(if they are one, spell them alike)"
            )
            return


def requested_covariate(
    frame: Frame, converted: Converted, role: Role, missing: Sequence[str], notes: list[str]
) -> NDArray:
    if role is Role.DATE and converted.word_rows and (readings := day_numbers(converted.column.cells)):
        return readings[0]
    if converted.has_words and not np.nansum(converted.values % 1):
        note_near_twins(converted.column.name, labels := labels_of(converted, missing), notes)
        return labels
    check_numeric(frame, converted)
    return converted.values


def possible_labels(
    left_out: list[tuple[Converted, Role]], missing: Sequence[str]
) -> list[tuple[str, NDArray]]:
    """The left-out columns that could be labels. A fit checks whether one of them confounds the others."""
    found: list[tuple[str, NDArray]] = []
    for converted, role in left_out:
        is_short = all(len(str(cell)) <= LONGEST_LABEL for cell in converted.column.cells[:SAMPLE_ROWS])
        if len(found) < MAX_UNASKED and role in (Role.TEXT, Role.IDENTIFIER, Role.ANNOTATION) and is_short:
            found.append(
                (
                    converted.column.name,
                    labels_of(converted, missing) if converted.word_rows else converted.values,
                )
            )
    return found
