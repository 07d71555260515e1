"""Refines a proposed graph until each pair agrees with a test given the rest of the graph."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..prepare.marginals import Floats
from .background import Background
from .features import Features
from .independence import Evidence, Screen, pair_evidence
from .rules import Adjacency

Pair = tuple[int, int]

MAX_ROUNDS = 8
_SCREEN_LEVEL = 0.05
# Sparse graphs with edges too weak to find reach about 5, and common factors 10 to 100.
_LEFTOVER_LIMIT = 6.0
# For each column, this many pairs at most come from each source of candidates in a round.
_CANDIDATES_PER_COLUMN = 4


def _best_pairs(merit: NDArray, allowed: Adjacency, count: int) -> list[Pair]:
    rows, columns = np.nonzero(np.triu(allowed, 1))
    best = np.argsort(-merit[rows, columns], kind="stable")[:count]
    return list(zip(rows[best].tolist(), columns[best].tolist(), strict=True))


class _Search:
    def __init__(self, features: Features, scores: Floats, background: Background | None) -> None:
        self.features, self.scores, self.background = features, scores, background
        self.neighbours: list[set[int]] = [set() for _ in range(features.dim)]
        self._evidence: dict[tuple[int, int, tuple[int, ...]], Evidence] = {}

    def edges(self) -> list[Pair]:
        return [(i, j) for i, others in enumerate(self.neighbours) for j in sorted(others) if i < j]

    def toggle(self, pair: Pair) -> None:
        i, j = pair
        self.neighbours[i] ^= {j}
        self.neighbours[j] ^= {i}

    def affordable(self, given: set[int], ends: tuple[int, ...]) -> tuple[int, ...]:
        """`given`, or as many of its strongest columns as the rows allow."""
        ranked = sorted(given, key=lambda k: (-max(self.scores[end, k] for end in ends), k))
        return tuple(sorted(ranked[: self.features.max_given]))

    def separator(self, pair: Pair) -> tuple[int, ...]:
        """The neighbours of either end that lie on another path between them. Others only cost power."""
        near, far = (self.neighbours[end] - set(pair) for end in pair)
        given: set[int] = set()
        unvisited = set(near) if far else set()
        while unvisited:
            frontier = {unvisited.pop()}
            reached = frontier | set(pair)
            while frontier and not (near <= reached and far <= reached):
                frontier = set().union(*(self.neighbours[k] for k in frontier)) - reached
                reached |= frontier
            unvisited -= reached
            if reached & far:
                given |= reached & (near | far)
        return self.affordable(given, pair)

    def evidence(self, pair: Pair) -> Evidence:
        key = (*pair, self.separator(pair))
        if key not in self._evidence:
            self._evidence[key] = pair_evidence(self.features, *key, self.background)
        return self._evidence[key]

    def weakness(self, pair: Pair) -> tuple[float, float]:
        p_value, strength = self.evidence(pair)
        return p_value, -strength

    def candidates(self, screen: Screen) -> list[Pair]:
        """Pairs outside the graph that the screen, the Hessian or a shared neighbour points to."""
        dim = self.features.dim
        absent, share_neighbour = np.ones((dim, dim), dtype=bool), np.zeros((dim, dim), dtype=bool)
        for column, others in enumerate(map(list, self.neighbours)):
            absent[column, others] = False
            share_neighbour[np.ix_(others, others)] = True
        rough = screen.p_values([self.affordable(others, (k,)) for k, others in enumerate(self.neighbours)])
        count = _CANDIDATES_PER_COLUMN * dim
        return sorted(
            {
                *_best_pairs(-rough, absent & (rough < _SCREEN_LEVEL), count),
                *_best_pairs(self.scores, absent & (self.scores > 0), count),
                *_best_pairs(self.scores, absent & share_neighbour, count),
            }
        )

    def refine(self, proposal: Adjacency, screen: Screen, advance: Callable[[], object]) -> list[Pair]:
        """Settle on a graph, starting from `proposal`. Returns the last round's candidates."""
        for pair in _best_pairs(self.scores, proposal, _CANDIDATES_PER_COLUMN * self.features.dim):
            self.toggle(pair)
        # Half of Benjamini and Hochberg's cut at 0.05 for D edges, since a chance edge closes cycles and
        # costs power along them. It does not follow the caller's level, so another needs no new search.
        cut = 0.05 / self.features.dim
        seen: list[list[Pair]] = []
        while True:
            before, candidates = self.edges(), self.candidates(screen)
            # One change at a time: two pairs that explain each other must not enter, or leave, together.
            for pair in sorted(candidates, key=self.weakness):
                if self.evidence(pair).p_value <= cut:
                    self.toggle(pair)
            advance()
            # The search can go round in a circle. It stops here, after adding, because every pair that
            # bridges a missing edge would look like an edge.
            if before in seen or len(seen) + 1 == MAX_ROUNDS:
                return candidates
            seen.append(before)
            for pair in sorted(self.edges(), key=self.weakness, reverse=True):
                if self.evidence(pair).p_value > cut:
                    self.toggle(pair)


def edge_p_values(X: Floats, proposal: Adjacency, scores: Floats, advance: Callable[[], object]) -> Floats:
    """(D, D): each pair's p-value given the refined graph; 1 for pairs that nothing points to."""
    features = Features(X)
    search, screen = _Search(features, scores, None), Screen(features)
    candidates = search.refine(proposal, screen, advance)
    if screen.leftover() > _LEFTOVER_LIMIT:
        search = _Search(features, scores, Background(features.basis))
        candidates = search.refine(proposal, screen, advance)
    p_values = np.ones_like(scores)
    for i, j in search.edges() + candidates:
        p_values[i, j] = p_values[j, i] = search.evidence((i, j)).p_value
    return p_values
