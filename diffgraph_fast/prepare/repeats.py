"""Rows that are not observations of their own: copies of others, and rows of nothing but zeros."""

import numpy as np
from numpy.typing import NDArray

from ..helpers.trouble import Terms, notice
from .marginals import Floats

_FEWEST, _LEAST_SHARE = 3, 0.005
_FEWEST_ZERO_ROWS, _LEAST_ZERO_SHARE = 5, 0.02
# Discrete data repeat rows by chance, and then many distinct rows also agree in half of their columns.
_NEAR_SHARE = 0.1
_HASHED_COLUMNS = 64
_KEEP = Terms("pass checks=False to keep them", "pass --no-checks to keep them")


def _fingerprints(values: Floats) -> NDArray[np.uint64]:
    bits = np.ascontiguousarray(np.nan_to_num(values, nan=np.pi * 1e300) + 0.0).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64) | np.uint64(1)
    return ((bits ^ (bits >> np.uint64(32))) * factors).sum(axis=1)


def _firsts(values: Floats) -> NDArray[np.bool_]:
    firsts = np.zeros(len(values), dtype=bool)
    firsts[np.unique(_fingerprints(values), return_index=True)[1]] = True
    return firsts


def without_repeats(values: Floats) -> NDArray[np.bool_]:
    """Which rows to keep."""
    everything, enough = np.ones(len(values), dtype=bool), max(_FEWEST, _LEAST_SHARE * len(values))
    if (~_firsts(values[:, :_HASHED_COLUMNS])).sum() < enough or (
        ~(firsts := _firsts(values))
    ).sum() < enough:
        return everything
    distinct, half = values[firsts], values.shape[1] // 2
    near = min(np.mean(~_firsts(part)) for part in (distinct[:, :half], distinct[:, half:]))
    if near >= min(_NEAR_SHARE, float(np.mean(~firsts))) or len(distinct) < 1 / _NEAR_SHARE:
        return everything
    notice(
        f"left out {(~firsts).sum():,} of {len(values):,} rows as repeats of earlier ones, since repeated "
        "rows make chance look like evidence",
        _KEEP,
    )
    return firsts


def without_blanks(values: Floats) -> NDArray[np.bool_]:
    """Which rows to keep. Rows of zeros stay if rows that are nearly so show them to be observations."""
    filled, everything = (np.abs(values) > 0).sum(axis=1), np.ones(len(values), dtype=bool)
    blank = (filled == 0) & (values == 0).any(axis=1)
    if (count := blank.sum()) < max(_FEWEST_ZERO_ROWS, _LEAST_ZERO_SHARE * len(values)):
        return everything
    by_chance = len(values) * np.prod(np.mean(~(np.abs(values) > 0), axis=0))
    nearly = np.sum((filled > 0) & (filled <= min(2, values.shape[1] - 1)))
    if count < 3 * by_chance or count < 2 * nearly:
        return everything
    rows = f"{count:,} of {len(values):,} rows"
    if nearly > _NEAR_SHARE * count:
        notice(f"{rows} are all zero, which links every column", "leave them out if they stand for no data")
        return everything
    notice(f"left out {rows} that are all zero, since they would link every column", _KEEP)
    return ~blank
