"""Refines a proposed graph until each pair agrees with a test given the rest of the graph."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array

from ..engine.views import values_at
from ..prepare.marginals import Floats
from .background import Background, is_pervasive, leftover_dependence
from .features import Columns, Features
from .independence import Evidence, evidence_for
from .screen import WIDE_COLUMNS, Screen
from .separators import Pair, Separators

_MAX_ROUNDS = 8
# Sparse graphs with edges too weak to find reach about 5, and common factors 10 to 100.
_LEFTOVER_LIMIT = 6.0
# For each column, this many pairs at most come from the Hessian in a round, and as many from shared
# neighbours; in a large table, only as many as make this many cells.
_CANDIDATES_PER_COLUMN, _CANDIDATE_CELLS = 4, 2**20
# A column with more neighbours than this is a hub.
_HUB = 40
# The level of Benjamini and Hochberg's rule in the search, and the chance edges that it may always let in.
_SEARCH_LEVEL, _CHANCE_EDGES = 0.025, 2.5
# After this many waves of one change at a column, each wave may make twice as many as the last.
_CAREFUL_WAVES = 4


class Hints(NamedTuple):
    """What the Hessian says of the distinct pairs i < j that it knows."""

    pairs: NDArray[np.int64]  # (P, 2)
    scores: Floats
    start: list[Pair]  # the graph to start from, the surest edges first

    @classmethod
    def none(cls) -> "Hints":
        return cls(np.empty((0, 2), dtype=np.int64), np.empty(0), [])


def _best(pairs: NDArray, merit: Floats, count: int) -> list[Pair]:
    return list(map(tuple, pairs[np.argsort(-merit, kind="stable")[:count]].tolist()))


class _Search:
    def __init__(self, features: Features, hints: Hints, background: Background | None) -> None:
        self.features, self.hints, self.background = features, hints, background
        dim = features.dim
        self.screen = Screen(features, background)
        self.neighbours: list[set[int]] = [set() for _ in range(dim)]
        self._evidence: dict[tuple[Columns, ...], Evidence] = {}
        self._separators: Separators | None = None
        self._current: dict[Pair, Evidence] = {}
        # Shifted so that a pair that the Hessian does not know comes last.
        known = csr_array((hints.scores - hints.scores.min(initial=0), hints.pairs.T), shape=(dim, dim))
        self._merit = known + known.T
        for pair in hints.start[: _CANDIDATES_PER_COLUMN * dim]:
            self.toggle(pair)

    def edges(self) -> list[Pair]:
        return [(i, j) for i, others in enumerate(self.neighbours) for j in sorted(others) if i < j]

    def toggle(self, pair: Pair) -> None:
        i, j = pair
        self.neighbours[i] ^= {j}
        self.neighbours[j] ^= {i}
        self._separators, self._current = None, {}

    def affordable(self, given: set[int], ends: Columns) -> Columns:
        """`given`, or as many of its strongest columns as the rows allow."""
        columns = sorted(given)
        if len(columns) > self.features.max_given:
            merit = self._merit[list(ends)].toarray().max(axis=0)
            columns = sorted(sorted(columns, key=lambda k: -merit[k])[: self.features.max_given])
        return tuple(columns)

    def separators(self) -> Separators:
        """A test conditions on the neighbours that lie on another path. Others only cost power."""
        self._separators = self._separators or Separators(self.neighbours)
        return self._separators

    def _job(self, pair: Pair) -> tuple[Columns, ...]:
        sides = self.separators().sides(pair)
        given = self.affordable(sides[0] | sides[1], pair)
        if self.features.seen is None:
            return pair, given
        return pair, given, *(tuple(k for k in given if k in side) for side in sides)

    def evidence(self, pairs: Sequence[Pair]) -> dict[Pair, Evidence]:
        jobs = {pair: self._job(pair) for pair in pairs if pair not in self._current}
        new = [job for job in jobs.values() if job not in self._evidence]
        self._evidence.update(zip(new, evidence_for(self.features, new, self.background), strict=True))
        self._current.update((pair, self._evidence[job]) for pair, job in jobs.items())
        return {pair: self._current[pair] for pair in pairs}

    def own_neighbours(self) -> list[Columns]:
        """None for a hub, which they would leave nothing of."""
        return [
            self.affordable(others, (column,)) if len(others) <= _HUB else ()
            for column, others in enumerate(self.neighbours)
        ]

    def needs_background(self) -> bool:
        if self.background is not None:
            return False
        given = self.own_neighbours()
        columns = [column for column, others in enumerate(self.neighbours) if len(others) <= _HUB]
        leftover = leftover_dependence(
            self.features.basis[:, 0],
            self.screen.residuals(given),
            given,
            columns,
            self.features.lumpy.tolist(),
            self.features.free_share,
        )
        return leftover > _LEFTOVER_LIMIT

    def sharing(self, middles: Iterable[int]) -> NDArray[np.int64]:
        """The codes, ``i * D + j``, of the pairs that have one of `middles` as a common neighbour."""
        circles = (sorted(self.neighbours[k]) for k in middles if len(self.neighbours[k]) <= _HUB)
        codes = [
            i * self.features.dim + j for circle in circles for i, j in itertools.combinations(circle, 2)
        ]
        return np.unique(np.array(codes, dtype=np.int64))

    def candidates(self, edges: list[Pair], advance: Callable[[float], object]) -> list[Pair]:
        """Pairs outside the graph that the screen, the Hessian or a shared neighbour points to."""
        dim, rows = self.features.dim, self.features.rows
        count = min(_CANDIDATES_PER_COLUMN * dim, _CANDIDATE_CELLS // rows)
        present = np.array(edges, dtype=np.int64).reshape(-1, 2) @ (dim, 1)
        raised = (self.hints.scores > 0) & ~np.isin(self.hints.pairs @ (dim, 1), present)
        found = self.screen.pairs(self.own_neighbours(), edges, advance)
        found += _best(self.hints.pairs[raised], self.hints.scores[raised], count)
        sharing = np.column_stack(np.divmod(np.setdiff1d(self.sharing(range(dim)), present), dim))
        found += _best(sharing, values_at(self._merit, *sharing.T), count)
        if dim <= WIDE_COLUMNS:  # a wider table has started from the model's own screen of the columns
            roots = self.separators().roots
            found += [(i, j) for i, j in self.screen.marginal_pairs if roots[i] != roots[j]]
        return sorted(set(found) - set(edges))

    def settle(self, pairs: Sequence[Pair], cut: float, adding: bool, waves: int = sys.maxsize) -> None:
        """Add those of `pairs` that pass the `cut`, the clearest first, or remove those that fail it.

        Two pairs that explain each other must not enter, or leave, together. So a change that may bear on
        another pair's test sends that pair to the next wave, to be tested again.
        """
        for wave in range(waves):
            tests = self.evidence(pairs)
            due = [pair for pair, test in tests.items() if (test.p_value <= cut) == adding]
            if not due:
                return
            due.sort(key=lambda pair: (tests[pair].p_value, -tests[pair].strength), reverse=not adding)
            separators, allowed = self.separators(), 2 ** max(wave - _CAREFUL_WAVES, 0)
            joined = DisjointSet({separators.roots[end] for pair in due for end in pair})
            changes: dict[int, set[int]] = defaultdict(set)
            pairs = []
            for pair in due:
                i, j = pair
                first, second = separators.roots[i], separators.roots[j]
                if first != second:
                    # A bridge's test has nothing to condition on, until another bridge closes a cycle.
                    safe = joined.merge(first, second)
                else:
                    others = changes[i] | changes[j]
                    safe = len(others if adding else others & separators.of(pair)) < allowed
                if safe:
                    self.toggle(pair)
                    changes[i].add(j)
                    changes[j].add(i)
                else:
                    pairs.append(pair)

    def gather_spokes(self, cut: float) -> None:
        """Try each hub with its neighbours' neighbours. Spokes are so alike that they hide their hub."""
        tried: set[Pair] = set()
        while True:
            hubs = [hub for hub, others in enumerate(self.neighbours) if len(others) > _HUB]
            reach = {
                hub: set().union(*(self.neighbours[k] for k in self.neighbours[hub]))
                - self.neighbours[hub]
                - {hub}
                for hub in hubs
            }
            pairs = {(min(hub, k), max(hub, k)) for hub in hubs for k in reach[hub]} - tried
            if not pairs or len(tried) > _CANDIDATES_PER_COLUMN * self.features.dim:
                return
            self.settle(sorted(pairs), cut, adding=True)
            tried |= pairs

    def cut(self, tests: Iterable[Evidence]) -> float:
        """Low, since a chance edge closes cycles and costs power along them.

        It does not follow the caller's level, so another needs no new search.
        """
        dim = self.features.dim
        total = max(dim * (dim - 1) / 2, 1)
        p_values = np.sort([test.p_value for test in tests if test.p_value * total > _SEARCH_LEVEL])
        passing = p_values[p_values * total <= _SEARCH_LEVEL * np.arange(1, len(p_values) + 1)]
        return min(2 * _SEARCH_LEVEL / dim, max(_CHANCE_EDGES / total, passing.max(initial=0)))

    def _planted(self, advance: Callable[[float], object]) -> bool:
        """Add the Hessian's pairs, their strongest forest first. False if that shows a background."""
        hints, edges = self.hints, self.edges()
        pairs = _best(hints.pairs, hints.scores, _CANDIDATES_PER_COLUMN * self.features.dim)
        pairs = sorted(set(pairs or self.screen.pairs(self.own_neighbours(), edges, advance)) - set(edges))
        cut = self.cut(self.evidence(pairs).values())
        self.settle(pairs, cut, adding=True, waves=1)
        if self.background is None and is_pervasive(
            self.screen.residuals(self.own_neighbours()), self.features.free_share
        ):
            return False
        edges = self.edges()
        if self.background is None:
            pairs += self.screen.among_the_busy([len(others) for others in self.neighbours], edges)
        self.settle(sorted(set(pairs) - set(edges)), cut, adding=True)
        self.gather_spokes(cut)
        self.settle(self.edges(), cut, adding=False)
        return True

    def summary(self, tests: dict[Pair, Evidence]) -> "Tests":
        pairs = np.array(list(tests), dtype=np.int64).reshape(-1, 2)
        # A coarse column lets dependence through, so its neighbours seem linked whatever lies behind them.
        near = self.sharing((~self.features.lumpy).nonzero()[:, 0].tolist())
        p_values, _, possible = np.array(list(tests.values())).reshape(-1, 3).T
        is_near = np.isin(pairs @ (self.features.dim, 1), near)
        return Tests(pairs, p_values, is_near, len(near), possible == 0, self.background is not None)

    def refine(self, advance: Callable[[float], object]) -> dict[Pair, Evidence] | None:
        """The tests of the final graph and the last candidates; None if they need a background."""
        wide = self.features.dim > WIDE_COLUMNS
        if wide and not self._planted(advance):
            return None
        seen: list[list[Pair]] = []
        while True:
            before = self.edges()
            candidates = self.candidates(before, advance)
            cut = self.cut(self.evidence(before + candidates).values())
            self.settle(candidates, cut, adding=True)
            self.gather_spokes(cut)
            # The search can go round in a circle. It stops here, after adding, because every pair that
            # bridges a missing edge would look like an edge.
            last = before in seen or len(seen) + 1 == _MAX_ROUNDS
            seen.append(before)
            if (last or (wide and len(seen) == 1)) and self.needs_background():
                return None
            if last:
                return self.evidence(before + candidates + self.edges())
            self.settle(self.edges(), cut, adding=False)


class Tests(NamedTuple):
    pairs: NDArray[np.int64]  # (T, 2): those that were tested last
    p_values: Floats  # given the refined graph
    near: NDArray[np.bool_]  # whether they have a common neighbour in it
    near_total: int  # such pairs, tested or not
    impossible: NDArray[np.bool_]  # whether gaps left too few rows
    background: bool


def edge_p_values(features: Features, hints: Hints, advance: Callable[[float], object]) -> Tests:
    search = _Search(features, hints, None)
    if (tests := search.refine(advance)) is None:
        search = _Search(features, hints, Background(features.basis))
        tests = search.refine(advance) or {}
    return search.summary(tests)


def searched_among(features: Features, pool: list[Pair], start: list[Pair], background: bool) -> Tests:
    """A short search, with no screen, for when the pairs that could be edges are known."""
    hints = Hints.none()._replace(start=start)
    search = _Search(features, hints, Background(features.basis) if background else None)
    cut = search.cut(search.evidence(pool).values())
    search.settle(sorted(set(pool) - set(start)), cut, adding=True)
    edges = search.edges()
    search.settle(edges, cut, adding=False)
    return search.summary(search.evidence(pool + edges))
