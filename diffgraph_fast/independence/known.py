"""Pairs that the user knows to be edges, or not to be."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.views import positions_in
from ..helpers.trouble import InputError
from ..prepare.columns import Name, is_position, listed

Pairs = NDArray[np.int64]
_NONE = np.empty((0, 2), dtype=np.int64)


class Known(NamedTuple):
    """Each is (P, 2), with i < j."""

    required: Pairs = _NONE
    forbidden: Pairs = _NONE

    @classmethod
    def checked(cls, required: Any, forbidden: Any, names: Sequence[Name]) -> "Known":
        known = cls(_pairs("required", required, names), _pairs("forbidden", forbidden, names))
        for i, j in known.required[positions_in(known.forbidden, known.required) >= 0][:1]:
            raise InputError(f"the pair {names[i]!r} and {names[j]!r} is both required and forbidden")
        return known

    def imposed_on(self, edges: Pairs) -> Pairs:
        return np.unique(
            np.concatenate([edges[positions_in(self.forbidden, edges) < 0], self.required]), axis=0
        )


def _pairs(parameter: str, given: Any, names: Sequence[Name]) -> Pairs:
    places, found = {name: place for place, name in enumerate(names)} if given is not None else {}, []

    def place_of(column: object) -> int:
        if isinstance(column, str) and column in places:
            return places[column]
        if is_position(column, len(names)):
            return int(column)
        raise InputError(f"{parameter}: the graph has no column {column!r}", f"there are {listed(names)}")

    for pair in () if given is None else given.to_numpy() if hasattr(given, "columns") else given:
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"{parameter} takes a list of pairs of columns, and {pair!r} is not a pair")
        i, j = sorted(map(place_of, pair))
        if i == j:
            raise InputError(f"{parameter}: column {names[i]!r} is paired with itself")
        found.append((i, j))
    return np.unique(np.array(found, dtype=np.int64).reshape(-1, 2), axis=0)
