"""The weight, sign and nonlinearity of each edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import stdtrit

from ..engine.stats import Stats
from ..engine.views import entries_of, pairs_of, values_at
from ..prepare.marginals import Floats
from ..selection.confirm import Confirmation
from ..selection.edges import Edge
from .regressions import Regressions
from .sample import Sample
from .shapes import CURVED_Z, shape_terms, sign_turns

# In the Hessian, a sign is steady if it holds for nine tenths of the mass of |H|.
_STEADY = 0.8
_LEAST_PULL = 0.02
# An edge that the tests are this sure of is not linear if its weight is this near to zero, in errors.
_SURE, _NO_WEIGHT = 0.999, 2.0


class _Evidence(NamedTuple):
    weights: Floats
    errors: Floats  # of Fisher's z
    freedom: Floats
    curved: Floats
    turning: Floats
    bends: Floats  # the size of the shape's terms, on the scale of a weight


def _from_rows(sample: Sample, pairs: NDArray[np.int64]) -> _Evidence:
    found = _Evidence(*np.zeros((6, len(pairs))))
    if not len(pairs):
        return found
    regressions = Regressions(sample, pairs)
    for ends in regressions.of(pairs):
        at = ends.block
        found.weights[at], found.freedom[at] = ends.weights, ends.freedom
        found.errors[at] = np.sqrt(regressions.variances(ends.influence(), ends))
        if sample.shows_shapes:
            terms = shape_terms(ends)
            means = terms.sum(axis=2) / np.maximum(ends.used.sum(axis=1), 1)
            found.bends[at] = np.linalg.norm(means, axis=0)
            found.curved[at] = (means**2 > CURVED_Z**2 * regressions.variances(terms, ends)).any(axis=0)
            if len(chosen := np.flatnonzero(found.curved[at])):
                found.turning[at][chosen] = sign_turns(ends, chosen)
    return found


def _from_hessian(stats: Stats, pairs: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Each entry's sign, and the share of its mean square that varies by more than sampling error."""
    mean, mean_abs, std_abs = (entries_of(stats, name, pairs) for name in ("mean", "mean_abs", "std_abs"))
    tiny, steady = np.finfo(float).tiny, np.square(mean).sum(axis=0)
    balance, whole = mean.sum(axis=0) / (mean_abs.sum(axis=0) + tiny), (mean_abs**2 + std_abs**2).sum(axis=0)
    if stats.floor is not None:
        whole = np.maximum(
            whole - np.pi / 2 * np.square(entries_of(stats, "floor", pairs)).sum(axis=0), steady
        )
    return np.sign(balance) * (np.abs(balance) >= _STEADY), (1 - steady / (whole + tiny)).clip(0, 1)


def describe_edges(
    adjacency: NDArray | csr_array,
    scores: Floats | csr_array,
    stats: Stats,
    confirmation: Confirmation | None,
    sample: Sample,
    interacting: Sequence[int],
    names: Sequence[str | int],
) -> list[Edge]:
    """The edges, by falling score. Held-out rows bore out that the `interacting` columns act in threes."""
    pairs = pairs_of(adjacency)
    rows, (signs, shares) = _from_rows(sample, pairs), _from_hessian(stats, pairs)
    confidences = np.zeros(len(pairs)) if confirmation is None else 1 - confirmation.q_values_of(pairs)
    fisher = np.arctanh(rows.weights)
    if sample.shows_shapes:
        is_curved, is_learnt = rows.curved > 0, np.isin(pairs, interacting).all(axis=1)
        weightless = (np.abs(fisher) < _NO_WEIGHT * rows.errors) & (is_curved | (confidences > _SURE))
        varies = (rows.turning > 0) | weightless | (is_learnt & (signs == 0))
        # Between coarse columns, even a linear link bends.
        shares *= varies | is_learnt | (is_curved & ~sample.lumpy[pairs].any(axis=1))
        # The model's penalty can flatten a weak link that the rows show to turn.
        shares = np.maximum(shares, varies * rows.bends**2 / (rows.bends**2 + rows.weights**2 + 1e-12))
        signs = np.where(varies, 0, np.sign(rows.weights))
    reach = stdtrit(rows.freedom, 0.975) * rows.errors
    columns = (
        values_at(scores, *pairs.T),
        signs,
        shares,
        confidences,
        rows.weights,
        np.tanh(fisher - reach),
        np.tanh(fisher + reach),
        np.hypot(rows.weights, rows.bends * (signs == 0)).clip(min=_LEAST_PULL),
    )
    edges = []
    for (i, j), (score, sign, share, confidence, *weight) in zip(
        pairs.tolist(), np.column_stack(columns).tolist(), strict=True
    ):
        edge = Edge(names[i], names[j], score, int(sign), share, None if confirmation is None else confidence)
        edge.weight, edge.weight_low, edge.weight_high, edge._pull = weight
        edges.append(edge)
    return sorted(edges, key=lambda edge: -edge.score)
