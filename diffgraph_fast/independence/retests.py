"""The tests of some pairs in a graph that is settled, set up for any rows."""

import numpy as np
from numpy.typing import NDArray

from ..prepare.scores import Scores
from .basis import Basis, Columns
from .factors import Confounders
from .gcm import job_of
from .separators import Separators


class Retests:
    """Of `pairs`, given their neighbours among `edges`. Only the columns that they need are expanded."""

    def __init__(
        self, dim: int, edges: NDArray[np.int64], pairs: NDArray[np.int64], is_confounded: bool
    ) -> None:
        separators = Separators(neighbours_in(dim, edges))
        sides = [separators.sides((i, j)) for i, j in pairs.tolist()]
        needed = set(pairs.ravel().tolist()).union(*(a | b for a, b in sides))
        self._columns = np.arange(dim) if is_confounded else np.array(sorted(needed))
        place = {column: k for k, column in enumerate(self._columns.tolist())}
        self._pairs = [(place[i], place[j]) for i, j in pairs.tolist()]
        self._sides = [({place[k] for k in a}, {place[k] for k in b}) for a, b in sides]
        self._is_confounded = is_confounded

    def on(
        self, scores: Scores, rows: NDArray | slice = slice(None)
    ) -> tuple[Basis, list[tuple[Columns, ...]], Confounders | None]:
        """The arguments of `run_tests` and `residuals_of`."""
        basis = Basis(scores.at(rows, self._columns))
        jobs = [
            job_of(basis, pair, tuple(sorted(sides[0] | sides[1]))[: basis.max_given], sides)
            for pair, sides in zip(self._pairs, self._sides, strict=True)
        ]
        return basis, jobs, Confounders(basis.functions) if self._is_confounded else None


def neighbours_in(dim: int, edges: NDArray[np.int64]) -> list[set[int]]:
    neighbours = [set[int]() for _ in range(dim)]
    for i, j in edges.tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    return neighbours
