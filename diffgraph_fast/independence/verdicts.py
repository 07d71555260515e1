"""The default selection for tables: the Hessian proposes a graph, and tests on the rows refine it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import binom

from ..engine.stats import Stats
from ..engine.views import PairView, positions_in
from ..helpers.progress import progress_bar
from ..numerics.multiple_testing import CERTAIN, q_values
from ..numerics.widths import NARROW
from ..prepare.marginals import Floats
from ..prepare.scores import Scores
from ..selection.rules import MIN_STRENGTH, Adjacency, edges_and_scores, relative_strength
from .all_rows import AllRows, on_all_rows
from .basis import Basis
from .gcm import NEGLIGIBLE, deviate_sizes
from .known import Known
from .search import Outcome, Proposals, edge_p_values
from .separators import Pair

# Pairs with a common neighbour count as rich in edges if a binomial test, at the second level, shows that too
# many of their p-values are under the first.
_RICH_LEVEL, _RICH_CHANCE = 0.05, 1e-3
# An edge is forced if it is this many times as strong as any non-edge, and has this share of a typical edge.
_CLEAR_GAP, _TYPICAL_SHARE = 3.0, 0.7


class Verdicts(NamedTuple):
    """The results for the `pairs` that were tested, (T, 2) with i < j. Any other pair has a q-value of 1."""

    pairs: NDArray[np.int64]
    q_values: Floats  # the least fdr at which the tests select each pair
    is_forced: Adjacency  # edges of interactions that the Hessian shows clearly, and the tests cannot see
    untested: NDArray[np.int64]  # (U, 2): pairs for which missing values left too few rows
    is_confounded: bool  # whether the tests also conditioned on the rest of the table
    sizes: Floats | None = None  # the evidence as a normal deviate's size; not kept by version 0.2.0

    @classmethod
    def of(cls, outcome: Outcome, dim: int, rows: int) -> "Verdicts":
        adjusted, untested = (
            _stratified_q_values(outcome, dim * (dim - 1) // 2),
            outcome.pairs[outcome.impossible],
        )
        sizes = deviate_sizes(outcome.p_values)
        sizes = np.maximum(sizes, np.sqrt(rows * outcome.strengths) * (outcome.p_values <= NEGLIGIBLE))
        return cls(outcome.pairs, adjusted, adjusted < 0, untested, outcome.is_confounded, sizes)

    def sizes_of(self, pairs: NDArray[np.int64]) -> Floats:
        assert self.sizes is not None
        return np.append(self.sizes, 0.0)[positions_in(self.pairs, np.sort(pairs, axis=1))]

    def chosen(self, fdr: float) -> NDArray[np.int64]:
        return self.pairs[(self.q_values <= fdr) | self.is_forced]

    def q_values_of(self, pairs: NDArray[np.int64]) -> Floats:
        return np.append(self.q_values, 1.0)[positions_in(self.pairs, np.sort(pairs, axis=1))]


def _stratified_q_values(outcome: Outcome, total: int) -> Floats:
    """If the pairs with a common neighbour are rich in weak edges, they are also a family of their own.

    That is so in networks where a column has several parents, since those are all linked.
    """
    p_values, near = outcome.p_values, outcome.near
    adjusted = q_values(p_values, total)
    uncertain = p_values[near & (adjusted > CERTAIN)]
    count = outcome.near_total - int(near.sum()) + len(uncertain)
    if binom.sf(np.sum(uncertain < _RICH_LEVEL) - 1, count, _RICH_LEVEL) < _RICH_CHANCE:
        adjusted[near] = np.minimum(adjusted[near], q_values(p_values[near], outcome.near_total))
    return adjusted


def pairs_within(interactions: Sequence[Sequence[int]]) -> list[Pair]:
    """A search starts from these, since it can see a pure three-way interaction only from its triangle."""
    return list(
        dict.fromkeys(pair for members in interactions for pair in itertools.combinations(members, 2))
    )


def searched(
    scores: Scores, proposals: Proposals, progress: bool | None, rows: AllRows | None = None
) -> Verdicts:
    with (
        progress_bar(progress, None, "Testing pairs", " passes") as bar,
        torch.autocast("cpu", enabled=False),
    ):
        outcome = edge_p_values(Basis(scores), proposals, bar.update)
        if rows is not None:
            outcome = on_all_rows(outcome, proposals.known, scores, rows, bar.update)
    return Verdicts.of(outcome, *scores.values.shape)


def _forced(view: PairView, proposed: Adjacency, columns: NDArray[np.int64]) -> Adjacency:
    """The proposed edges among `columns` that are near the typical one, and far above the rest."""
    among = np.isin(view.first, columns) & np.isin(view.second, columns)
    if not (proposed := proposed & among).any():
        return proposed
    strength = relative_strength(view)
    rival, typical = strength[among & ~proposed].max(initial=0), np.median(strength[proposed])
    return proposed & (strength > max(_CLEAR_GAP * rival, _TYPICAL_SHARE * typical, MIN_STRENGTH))


def verdicts_on(
    scores: Scores,
    stats: Stats,
    interactions: Sequence[Sequence[int]],
    validated: bool,
    known: Known,
    progress: bool | None,
    rows: AllRows | None = None,
) -> Verdicts:
    """Training found these `interactions` of columns. `validated` says that held-out rows confirmed them."""
    view = PairView(stats)
    proposed, merits = edges_and_scores(view)
    start = pairs_within(interactions)
    if view.dim <= NARROW:
        start += map(tuple, view.pairs[proposed][np.argsort(-merits[proposed], kind="stable")].tolist())
    verdicts = searched(
        scores, Proposals(view.pairs, merits, list(dict.fromkeys(start)), known), progress, rows
    )
    if not validated:
        return verdicts
    forced = view.pairs[_forced(view, proposed, np.concatenate(interactions))]
    pairs = np.unique(np.concatenate([verdicts.pairs, forced]), axis=0)
    return verdicts._replace(
        pairs=pairs,
        q_values=verdicts.q_values_of(pairs),
        sizes=verdicts.sizes_of(pairs),
        is_forced=positions_in(forced, pairs) >= 0,
    )
