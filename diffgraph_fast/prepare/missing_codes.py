"""Notices numbers that stand for a missing value."""

import re

import numpy as np

from ..helpers.trouble import Terms, notice
from .columns import Name, listed
from .marginals import Floats

_USUAL_CODE = re.compile(r"-[1789]|-?(?:9*[789]|9{2,}6|7{2,}|8{2,}|9{2,}\.9+)|-10{2,}|-3276[78]")
# The gap to the other values, over their range: for a usual code that repeats, for any value that does, and
# for a usual code in a single cell.
_USUAL_GAP, _ANY_GAP, _LONE_GAP = 0.5, 4.0, 10.0
_REPEATS, _CHANCE_SHARE = 3, 0.01
_MAX_ROWS = 20_000


def spelled(value: float) -> str:
    """The shortest text that `--missing` matches with this value, which may have been stored as float32."""
    is_single = abs(value) < 1e38 and float(np.float32(value)) == value and value % 1
    return str(np.float32(value) if is_single else float(value)).removesuffix(".0")


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(spelled(value)))


def _stands_apart(column: Floats, code: float) -> bool:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    # Surveys have several codes side by side, such as 97, 98 and 99.
    beside = [k for k in np.flatnonzero(values / code >= 0.7) if values[k] == code or _is_usual(values[k])]
    rest, repeats = np.delete(values, beside), counts[beside].sum()
    if len(rest) < 2:
        return False
    distance = np.abs(values[beside, None] - rest[[0, -1]]).min()
    gap, usual = distance / np.ptp(rest), _is_usual(code)
    if repeats < _REPEATS:
        return bool(usual and abs(code) >= 99 and gap >= _LONE_GAP)
    return bool(gap >= (_USUAL_GAP if usual else _ANY_GAP) and distance > 1.5 * np.diff(rest).max())


def notice_codes(values: Floats, names: list[Name]) -> bool:
    sample, found = values[:: max(len(values) // _MAX_ROWS, 1)], dict[float, list[int]]()
    for ends in (np.fmin.reduce(sample), np.fmax.reduce(sample)):
        repeated = (sample == ends).sum(axis=0) >= _REPEATS
        for column in np.flatnonzero((repeated | (np.abs(ends) >= 99)) & (np.abs(ends) >= 1)):
            code = float(ends[column])
            if (_is_usual(code) or (repeated[column] and abs(code) > 5)) and _stands_apart(
                sample[:, column], code
            ):
                found.setdefault(code, []).append(int(column))
    # Among many sparse counts, some column's largest looks like a code by chance.
    found = {
        code: columns
        for code, columns in found.items()
        if code < 0 or len(columns) > _CHANCE_SHARE * len(names) or np.mean(sample[:, columns] == 0) < 0.5
    }
    for code, columns in sorted(found.items(), key=lambda item: -len(item[1]))[:3]:
        flag = f"--missing={spelled(code)}"
        notice(
            f"{spelled(code)} lies far outside the other values of {listed(names, columns)}",
            Terms(
                "if it means a missing value, replace it with NaN and pass missing='use'",
                f"if it means a missing value, pass {flag}",
            ),
        )
    return bool(found)
