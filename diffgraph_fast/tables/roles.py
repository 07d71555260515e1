"""Tell measurements from dates, identifiers and text."""

import re
from enum import Enum

import numpy as np

from diffgraph_fast.tables.conversion import Converted
from diffgraph_fast.tables.dates import are_compact_dates, is_date
from diffgraph_fast.tables.frames import Floats

IDENTIFIER_NAME = re.compile(r"(?i:(?:.*[ _.-])?(?:id|uuid)|id[ _.-].*)|.*[a-z](?:ID|Id)")
INDEX_NAME = re.compile(r"Unnamed: 0(?:\.\d+)?|__index_level_\d+__|\.\.\.1|rownames|row\.names|level_0")
# These may name a measurement too, so the values must also look like a numbering.
NUMBERING_NAME = re.compile(
    r"#|n[or]\.?|index|idx|(?:row|obs|observation|case|record|sample|subject|participant|patient"
    r"|respondent|serial)(?:[ _.]?(?:n[or]\.?|num|number|#|id))?",
    re.IGNORECASE,
)
DATE_NAME = re.compile(r"date|dates|datetime|date[ _]time|timestamp|datum|fecha", re.IGNORECASE)
PERIOD_NAME = re.compile(r"time|year|quarter|month|week|day|period", re.IGNORECASE)
MIN_NUMBERING_LENGTH = 5
DATE_SAMPLE_ROWS = 20


class Role(Enum):
    MEASUREMENT = "measurements"
    DATE = "dates"
    IDENTIFIER = "identifiers or row numbers"
    TEXT = "text"
    EMPTY = "empty"
    ANNOTATION = "annotations of the rows"


def role_of(converted: Converted) -> Role:
    column = converted.column
    if column.is_annotation:
        return Role.ANNOTATION
    if column.is_date:
        return Role.DATE
    if converted.is_text:
        sample = [column.cells[row] for row in converted.word_rows[:DATE_SAMPLE_ROWS]]
        is_dated = DATE_NAME.fullmatch(column.name) or 2 * sum(map(is_date, sample)) > len(sample)
        return Role.DATE if is_dated else Role.TEXT
    if not converted.word_rows and np.isnan(converted.values).all():
        return Role.EMPTY
    values = converted.values[np.isfinite(converted.values)]
    if len(values) and _holds_dates(column.name, values):
        return Role.DATE
    if column.stored_index or (not converted.truth_values and _holds_identifiers(converted, values)):
        return Role.IDENTIFIER
    return Role.MEASUREMENT


def counts_rows(values: Floats) -> bool:
    return len(values) >= MIN_NUMBERING_LENGTH and bool(np.all(values[1:] == values[:-1] + 1))


def _holds_dates(name: str, values: Floats) -> bool:
    if DATE_NAME.fullmatch(name):
        return True
    if len(values) < MIN_NUMBERING_LENGTH:
        return False
    if PERIOD_NAME.fullmatch(name):
        # A clock ticks evenly or counts from 1970; a reaction time does neither.
        steps = np.diff(values)
        in_order = np.all(steps >= 0) or np.all(steps <= 0)
        is_calendar = values.min() > 1e8 or (name.lower() == "year" and values.min() > 1000)
        if in_order and (is_calendar or (steps[0] != 0 and np.allclose(steps, steps[0], atol=0))):
            return True
    return are_compact_dates(values[:1]) and are_compact_dates(values) and values.min() < values.max()


def _holds_identifiers(converted: Converted, values: Floats) -> bool:
    column = converted.column
    if not len(values) or np.any(values != np.floor(values)):
        return False
    if column.blank_corner or IDENTIFIER_NAME.fullmatch(column.name) or INDEX_NAME.fullmatch(column.name):
        return True
    if column.position == 0 and (column.unnamed or column.name == "X"):  # X is R's name for a blank
        return counts_rows(values)
    rises = len(values) >= MIN_NUMBERING_LENGTH and bool(np.all(np.diff(values) > 0))
    return rises and bool(NUMBERING_NAME.fullmatch(column.name))
