"""The default selection: the Hessian proposes a graph, and tests on the rows refine and confirm it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import binom, false_discovery_control

from ..engine.stats import Stats
from ..engine.views import PairView, positions_in, upper_triangle
from ..helpers.progress import progress_bar
from ..prepare.covariates import Covariates
from ..prepare.marginals import Floats
from .features import Features
from .rules import MIN_STRENGTH, Adjacency, edges_and_scores, relative_strength
from .screen import WIDE_COLUMNS
from .search import Hints, Tests, edge_p_values

# Beyond this the tests gain little. A wide table gets fewer rows, for time and then for memory.
_MAX_ROWS, _AMPLE_CELLS, _WANTED_ROWS, _MAX_CELLS = 20_000, 5_000_000, 2500, 50_000_000
# A pair is certain if it would pass a Bonferroni correction at this level.
_CERTAIN = 1e-4
# Pairs with a common neighbour are rich in edges if chance would put so many under the level this seldom.
_RICH_LEVEL, _RICH_CHANCE = 0.05, 1e-3
_ROWS_PER_LEVEL = 20
_CLEAR_GAP, _TYPICAL_SHARE = 3.0, 0.7


class Confirmation(NamedTuple):
    """The verdicts on some `pairs`, (T, 2). Every other pair has a q-value of 1."""

    q_values: Floats  # the least fdr at which the tests select each pair
    beyond_doubt: Adjacency  # edges that the Hessian shows so clearly that no test may veto them
    pairs: NDArray[np.int64] = np.empty((0, 2), dtype=np.int64)
    untested: NDArray[np.int64] = np.empty((0, 2), dtype=np.int64)  # pairs that gaps leave too few rows for
    background: bool = False  # whether the tests conditioned on the rest of the table

    def listed(self) -> "Confirmation":
        """A pickle of 7b76ea2 holds two (D, D) matrices."""
        if self.q_values.ndim == 1:
            return self
        kept = upper_triangle(len(self.q_values)) & ((self.q_values < 1) | self.beyond_doubt)
        return Confirmation(self.q_values[kept], self.beyond_doubt[kept], np.argwhere(kept))

    def renumbered(self, columns: NDArray[np.intp]) -> "Confirmation":
        """With each column under its number in `columns`."""
        pairs, untested = (np.sort(columns[each], axis=1) for each in (self.pairs, self.untested))
        return self._replace(pairs=pairs, untested=untested)

    def chosen(self, fdr: float) -> NDArray[np.int64]:
        return self.pairs[(self.q_values <= fdr) | self.beyond_doubt]

    def q_values_of(self, pairs: NDArray[np.int64]) -> Floats:
        return np.append(self.q_values, 1.0)[positions_in(self.pairs, pairs)]


def q_values(p_values: Floats, total: int) -> Floats:
    """Benjamini-Hochberg adjusted p-values, except that certain pairs are not counted as discoveries.

    Plain BH lets each certain edge pay for a twentieth of a false one, however many rows there are. The
    rest of the `total` pairs have a p-value of 1.
    """
    adjusted = np.minimum(p_values * total, 1)
    doubtful = adjusted > _CERTAIN
    if count := doubtful.sum():
        untested = (total - len(p_values)) / count
        adjusted[doubtful] = np.clip(
            false_discovery_control(p_values[doubtful]) * (1 + untested), _CERTAIN, 1
        )
    return adjusted


def rows_to_test(
    count: int, dim: int, covariates: Covariates | None, rng: np.random.Generator
) -> NDArray[np.intp]:
    """All rows or, of very many, a sample in their order that keeps a subject's together."""
    limit = min(_MAX_ROWS, max(_AMPLE_CELLS // dim, _WANTED_ROWS), _MAX_CELLS // dim)
    if count <= limit:
        return np.arange(count)
    order = rng.permutation(count)
    if covariates is not None and covariates.labels.max() * _ROWS_PER_LEVEL > limit:
        order = np.argsort(rng.permutation(covariates.labels.max() + 1)[covariates.labels], kind="stable")
    return np.sort(order[:limit])


def verdicts_of(tests: Tests, dim: int) -> Confirmation:
    adjusted = _stratified(tests, dim * (dim - 1) // 2)
    return Confirmation(adjusted, adjusted < 0, tests.pairs, tests.pairs[tests.impossible], tests.background)


def tested(X: Floats, covariates: Covariates | None, hints: Hints, progress: bool | None) -> Confirmation:
    with (
        progress_bar(progress, None, "Testing pairs", " passes") as bar,
        torch.autocast("cpu", enabled=False),
    ):
        return verdicts_of(edge_p_values(Features(X, covariates), hints, bar.update), X.shape[1])


def _stratified(tests: Tests, total: int) -> Floats:
    """Where pairs with a common neighbour are rich in weak edges, they are a family of their own as well.

    That is so in networks where a column has several parents, since those are all linked.
    """
    adjusted = q_values(tests.p_values, total)
    doubtful = tests.p_values[tests.near & (adjusted > _CERTAIN)]
    count = tests.near_total - int(tests.near.sum()) + len(doubtful)
    if binom.sf(np.sum(doubtful < _RICH_LEVEL) - 1, count, _RICH_LEVEL) < _RICH_CHANCE:
        adjusted[tests.near] = np.minimum(
            adjusted[tests.near], q_values(tests.p_values[tests.near], tests.near_total)
        )
    return adjusted


def _beyond_doubt(view: PairView, proposed: Adjacency, columns: NDArray[np.int64]) -> Adjacency:
    """The proposed edges among `columns` that are near the typical one, and far above the rest."""
    among = np.isin(view.first, columns) & np.isin(view.second, columns)
    if not (proposed := proposed & among).any():
        return proposed
    strength = relative_strength(view)
    others, typical = strength[among & ~proposed].max(initial=0), np.median(strength[proposed])
    return proposed & (strength > max(_CLEAR_GAP * others, _TYPICAL_SHARE * typical, MIN_STRENGTH))


def confirm(
    X: Floats,
    covariates: Covariates | None,
    stats: Stats,
    interactions: Sequence[Sequence[int]],
    learnt: bool,
    progress: bool | None,
) -> Confirmation:
    """Training saw these `interactions` of columns. `learnt` says that held-out rows bore them out."""
    view = PairView(stats)
    proposed, scores = edges_and_scores(view)
    # The tests can see a pure three-way interaction only if they start from its triangle.
    start = [pair for members in interactions for pair in itertools.combinations(members, 2)]
    if view.dim <= WIDE_COLUMNS:
        start += map(tuple, view.pairs[proposed][np.argsort(-scores[proposed], kind="stable")].tolist())
    verdicts = tested(X, covariates, Hints(view.pairs, scores, list(dict.fromkeys(start))), progress)
    if not learnt:
        return verdicts
    sure = view.pairs[_beyond_doubt(view, proposed, np.concatenate(interactions))]
    pairs = np.unique(np.concatenate([verdicts.pairs, sure]), axis=0)
    return verdicts._replace(
        q_values=verdicts.q_values_of(pairs), beyond_doubt=positions_in(sure, pairs) >= 0, pairs=pairs
    )
