"""A stepwise search: it adds and removes edges until each pair agrees with its test given the rest."""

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
from ..numerics.multiple_testing import q_values
from ..numerics.widths import NARROW
from ..prepare.marginals import Floats
from .basis import Basis, Columns
from .factors import Confounders, is_pervasive, leftover_dependence
from .gcm import Test, job_of, run_tests
from .known import Known
from .screen import Screen
from .separators import Pair, Separators

_MAX_ROUNDS = 8
# The z-score of leftover dependence is up to about 5 for sparse graphs, and 10 to 100 for latent factors.
_LEFTOVER_LIMIT = 6.0
# A round takes up to this many candidates for each column from the Hessian, and as many from shared
# neighbours. Their number times the rows stays under the second limit.
_CANDIDATES_PER_COLUMN, _CANDIDATE_CELLS = 4, 2**20
# A column with more neighbours than this is a hub.
HUB = 40
# The false discovery rate within the search, and the expected number of false edges that it always allows.
_SEARCH_LEVEL, _CHANCE_EDGES = 0.025, 2.5
# In the first waves each column may change once. After this many, each wave may make twice as many changes.
_CAREFUL_WAVES = 4


class Proposals(NamedTuple):
    """The Hessian's scores for the pairs i < j that were sampled."""

    pairs: NDArray[np.int64]  # (P, 2)
    scores: Floats
    start: list[Pair]  # the graph to start from, the surest edges first
    known: Known = Known()

    @classmethod
    def none(cls) -> "Proposals":
        return cls(np.empty((0, 2), dtype=np.int64), np.empty(0), [])


def _best(pairs: NDArray, merit: Floats, count: int) -> list[Pair]:
    return list(map(tuple, pairs[np.argsort(-merit, kind="stable")[:count]].tolist()))


class _Search:
    def __init__(self, basis: Basis, proposals: Proposals, confounders: Confounders | None) -> None:
        self.basis, self.proposals, self.confounders = basis, proposals, confounders
        dim = basis.dim
        self.screen = Screen(basis, confounders)
        self.neighbours: list[set[int]] = [set() for _ in range(dim)]
        self._tests: dict[tuple[Columns, ...], Test] = {}
        self._separators: Separators | None = None
        self._current: dict[Pair, Test] = {}
        # Shifted so that a pair that the Hessian does not know comes last.
        known = csr_array(
            (proposals.scores - proposals.scores.min(initial=0), proposals.pairs.T), shape=(dim, dim)
        )
        self._merit = known + known.T
        required, forbidden = (list(map(tuple, pairs.tolist())) for pairs in proposals.known)
        self._known: set[Pair] = {*required, *forbidden}
        for pair in required + [
            pair for pair in proposals.start[: _CANDIDATES_PER_COLUMN * dim] if pair not in self._known
        ]:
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
        if len(columns) > self.basis.max_given:
            merit = self._merit[list(ends)].toarray().max(axis=0)
            columns = sorted(sorted(columns, key=lambda k: -merit[k])[: self.basis.max_given])
        return tuple(columns)

    def separators(self) -> Separators:
        """A test conditions only on the neighbours that lie on another path, since the rest cost power."""
        self._separators = self._separators or Separators(self.neighbours)
        return self._separators

    def _job(self, pair: Pair) -> tuple[Columns, ...]:
        sides = self.separators().sides(pair)
        given = self.affordable(sides[0] | sides[1], pair)
        return job_of(self.basis, pair, given, sides)

    def tests_of(self, pairs: Sequence[Pair]) -> dict[Pair, Test]:
        jobs = {pair: self._job(pair) for pair in pairs if pair not in self._current}
        new = [job for job in jobs.values() if job not in self._tests]
        self._tests.update(zip(new, run_tests(self.basis, new, self.confounders), strict=True))
        self._current.update((pair, self._tests[job]) for pair, job in jobs.items())
        return {pair: self._current[pair] for pair in pairs}

    def own_neighbours(self) -> list[Columns]:
        """Each column's neighbours. A hub gets none, since regressing it on them would leave no residual."""
        return [
            self.affordable(others, (column,)) if len(others) <= HUB else ()
            for column, others in enumerate(self.neighbours)
        ]

    def needs_confounders(self) -> bool:
        if self.confounders is not None:
            return False
        given = self.own_neighbours()
        columns = [column for column, others in enumerate(self.neighbours) if len(others) <= HUB]
        leftover = leftover_dependence(
            self.basis.functions[:, 0],
            self.screen.residuals(given),
            given,
            columns,
            self.basis.is_discrete.tolist(),
            self.basis.free_share,
        )
        return leftover > _LEFTOVER_LIMIT

    def sharing(self, middles: Iterable[int]) -> NDArray[np.int64]:
        """The codes, ``i * D + j``, of the pairs that have one of `middles` as a common neighbour."""
        circles = (sorted(self.neighbours[k]) for k in middles if len(self.neighbours[k]) <= HUB)
        codes = [i * self.basis.dim + j for circle in circles for i, j in itertools.combinations(circle, 2)]
        return np.unique(np.array(codes, dtype=np.int64))

    def candidates(self, edges: list[Pair], advance: Callable[[float], object]) -> list[Pair]:
        """Pairs outside the graph that the screen, the Hessian or a shared neighbour points to."""
        dim, rows = self.basis.dim, self.basis.rows
        count = min(_CANDIDATES_PER_COLUMN * dim, _CANDIDATE_CELLS // rows)
        present = np.array(edges, dtype=np.int64).reshape(-1, 2) @ (dim, 1)
        raised = (self.proposals.scores > 0) & ~np.isin(self.proposals.pairs @ (dim, 1), present)
        found = self.screen.pairs(self.own_neighbours(), edges, advance)
        found += _best(self.proposals.pairs[raised], self.proposals.scores[raised], count)
        sharing = np.column_stack(np.divmod(np.setdiff1d(self.sharing(range(dim)), present), dim))
        found += _best(sharing, values_at(self._merit, *sharing.T), count)
        if dim <= NARROW:  # a wider table has started from the model's own screen of the columns
            roots = self.separators().roots
            found += [(i, j) for i, j in self.screen.marginal_pairs if roots[i] != roots[j]]
        return sorted(set(found) - set(edges))

    def settle(self, pairs: Sequence[Pair], cut: float, adding: bool, waves: int = sys.maxsize) -> None:
        """Add those of `pairs` that pass the `cut`, the clearest first, or remove those that fail it.

        Two pairs that explain each other must not enter, or leave, together. So a change that may bear on
        another pair's test sends that pair to the next wave, to be tested again.
        """
        pairs = [pair for pair in pairs if pair not in self._known]
        for wave in range(waves):
            tests = self.tests_of(pairs)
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
                    # An edge between two components affects no other test, unless two such edges close a
                    # cycle.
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
        """Test each hub with its neighbours' neighbours. Alike spokes can link to each other instead."""
        tried: set[Pair] = set()
        while True:
            hubs = [hub for hub, others in enumerate(self.neighbours) if len(others) > HUB]
            reach = {
                hub: set().union(*(self.neighbours[k] for k in self.neighbours[hub]))
                - self.neighbours[hub]
                - {hub}
                for hub in hubs
            }
            pairs = {(min(hub, k), max(hub, k)) for hub in hubs for k in reach[hub]} - tried
            if not pairs or len(tried) > _CANDIDATES_PER_COLUMN * self.basis.dim:
                return
            self.settle(sorted(pairs), cut, adding=True)
            tried |= pairs

    def cut(self, tests: Iterable[Test]) -> float:
        """The p-value at which an edge enters. It is low, since false edges close cycles and cost power.

        It does not depend on the user's `fdr`, so that selecting again needs no new search.
        """
        dim, p_values = self.basis.dim, np.array([test.p_value for test in tests])
        total = max(dim * (dim - 1) // 2, 1)
        passing = p_values[q_values(p_values, total) <= _SEARCH_LEVEL]
        return min(2 * _SEARCH_LEVEL / dim, max(_CHANCE_EDGES / total, passing.max(initial=0)))

    def _start_from_forest(self, advance: Callable[[float], object]) -> bool:
        """Add the Hessian's pairs, first a forest, whose tests are cheap. False for a latent factor."""
        proposals, edges = self.proposals, self.edges()
        pairs = _best(proposals.pairs, proposals.scores, _CANDIDATES_PER_COLUMN * self.basis.dim)
        pairs = sorted(set(pairs or self.screen.pairs(self.own_neighbours(), edges, advance)) - set(edges))
        cut = self.cut(self.tests_of(pairs).values())
        self.settle(pairs, cut, adding=True, waves=1)
        if self.confounders is None and is_pervasive(
            self.screen.residuals(self.own_neighbours()), self.basis.free_share
        ):
            return False
        edges = self.edges()
        if self.confounders is None:
            pairs += self.screen.among_well_connected([len(others) for others in self.neighbours], edges)
        self.settle(sorted(set(pairs) - set(edges)), cut, adding=True)
        self.gather_spokes(cut)
        self.settle(self.edges(), cut, adding=False)
        return True

    def summary(self, tests: dict[Pair, Test]) -> "Outcome":
        pairs = np.array(list(tests), dtype=np.int64).reshape(-1, 2)
        # Conditioning on a discrete column leaves its neighbours a little dependent, so such pairs are not
        # counted.
        near = self.sharing((~self.basis.is_discrete).nonzero()[:, 0].tolist())
        p_values, strengths, possible = np.array(list(tests.values())).reshape(-1, 3).T
        is_near = np.isin(pairs @ (self.basis.dim, 1), near)
        return Outcome(
            pairs, p_values, strengths, is_near, len(near), possible == 0, self.confounders is not None
        )

    def refine(self, advance: Callable[[float], object]) -> dict[Pair, Test] | None:
        """The tests of the final graph and the last candidates; None if a latent factor is detected."""
        is_wide = self.basis.dim > NARROW
        if is_wide and not self._start_from_forest(advance):
            return None
        seen: list[list[Pair]] = []
        while True:
            before = self.edges()
            candidates = self.candidates(before, advance)
            cut = self.cut(self.tests_of(before + candidates).values())
            self.settle(candidates, cut, adding=True)
            self.gather_spokes(cut)
            # The search can cycle. It always stops after adding, and not after removing, because the pairs
            # on either side of a wrongly removed edge would look like edges.
            last = before in seen or len(seen) + 1 == _MAX_ROUNDS
            seen.append(before)
            if (last or (is_wide and len(seen) == 1)) and self.needs_confounders():
                return None
            if last:
                return self.tests_of(before + candidates + self.edges() + sorted(self._known))
            self.settle(self.edges(), cut, adding=False)


class Outcome(NamedTuple):
    pairs: NDArray[np.int64]  # (T, 2): those that were tested last
    p_values: Floats  # given the refined graph
    strengths: Floats  # as in `Test`
    near: NDArray[np.bool_]  # whether they have a common neighbour in it
    near_total: int  # such pairs, tested or not
    impossible: NDArray[np.bool_]  # whether missing values left too few rows
    is_confounded: bool  # whether the tests also conditioned on the rest of the table


def edge_p_values(basis: Basis, proposals: Proposals, advance: Callable[[float], object]) -> Outcome:
    search = _Search(basis, proposals, None)
    if (tests := search.refine(advance)) is None:
        search = _Search(basis, proposals, Confounders(basis.functions))
        tests = search.refine(advance) or {}
    return search.summary(tests)


def searched_among(
    basis: Basis, pool: list[Pair], start: list[Pair], known: Known, is_confounded: bool
) -> Outcome:
    """A short search, with no screen, for when the pairs that could be edges are known."""
    proposals = Proposals.none()._replace(start=start, known=known)
    search = _Search(basis, proposals, Confounders(basis.functions) if is_confounded else None)
    cut = search.cut(search.tests_of(pool).values())
    search.settle(sorted(set(pool) - set(start)), cut, adding=True)
    edges = search.edges()
    search.settle(edges, cut, adding=False)
    return search.summary(search.tests_of(pool + edges))
