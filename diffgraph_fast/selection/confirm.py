"""The default selection: the Hessian proposes a graph, and tests on the rows refine and confirm it."""

from typing import NamedTuple

import numpy as np
from scipy.stats import false_discovery_control
from threadpoolctl import threadpool_limits

from ..engine.stats import HessianStats
from ..helpers.progress import progress_bar
from ..prepare.marginals import Floats
from .pairs import PairView, symmetric, upper_triangle
from .rules import MIN_STRENGTH, Adjacency, edge_scores, relative_strength, select_graph
from .search import MAX_ROUNDS, edge_p_values

# Beyond this the tests gain little, and their features would no longer fit in memory.
_MAX_ROWS, _MAX_CELLS = 20_000, 5_000_000
# A pair is certain if it would pass a Bonferroni correction at this level.
_CERTAIN = 1e-4
_CLEAR_GAP, _TYPICAL_SHARE = 3.0, 0.7


class Confirmation(NamedTuple):
    q_values: Floats  # (D, D): the least fdr at which the tests select each pair
    beyond_doubt: Adjacency  # edges that the Hessian shows so clearly that no test may veto them

    def graph(self, fdr: float) -> Adjacency:
        return (self.q_values <= fdr) | self.beyond_doubt


def q_values(p_values: Floats) -> Floats:
    """Benjamini-Hochberg adjusted p-values, except that certain pairs are not counted as discoveries.

    Plain BH lets each certain edge pay for a twentieth of a false one, however many rows there are.
    """
    adjusted = np.minimum(p_values * len(p_values), 1)
    doubtful = adjusted > _CERTAIN
    if doubtful.any():
        adjusted[doubtful] = np.maximum(false_discovery_control(p_values[doubtful]), _CERTAIN)
    return adjusted


def tested_q_values(
    X: Floats, proposal: Adjacency, scores: Floats, rng: np.random.Generator, progress: bool | None
) -> Floats:
    count, dim = X.shape
    limit = min(_MAX_ROWS, _MAX_CELLS // dim)
    if count > limit:
        X = X[rng.choice(count, limit, replace=False)]
    # The products are small, and threads would only wait for each other.
    with (
        threadpool_limits(1, "blas"),
        progress_bar(progress, 2 * MAX_ROUNDS, "Testing pairs", " rounds") as bar,
    ):
        p_values = edge_p_values(X, proposal, scores, bar.update)
    return symmetric(q_values(p_values[upper_triangle(dim)]), dim) + np.eye(dim)


def _beyond_doubt(stats: HessianStats, proposal: Adjacency) -> Adjacency:
    """The proposed edges that are about as strong as the typical one, and far above every other pair."""
    if not proposal.any():
        return proposal
    strength = symmetric(relative_strength(PairView(stats)), len(proposal))
    others = strength[~proposal & upper_triangle(len(proposal))].max(initial=0)
    typical = np.median(strength[proposal])
    return proposal & (strength > max(_CLEAR_GAP * others, _TYPICAL_SHARE * typical, MIN_STRENGTH))


def confirm(
    X: Floats, stats: HessianStats, higher_order: bool, rng: np.random.Generator, progress: bool | None
) -> Confirmation:
    """`higher_order` says that held-out rows showed more than pairwise structure, which tests can miss."""
    proposal, scores = select_graph(stats, "kmeans"), edge_scores(stats)
    beyond_doubt = np.zeros_like(proposal)
    if higher_order:
        beyond_doubt = _beyond_doubt(stats, proposal)
        # The tests can see a pure three-way interaction only if they start from its triangle.
        raised = (scores > 0).astype(np.float32)
        proposal |= raised * (raised @ raised) > 0
    return Confirmation(tested_q_values(X, proposal, scores, rng, progress), beyond_doubt)
