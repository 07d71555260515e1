"""What is reported about each edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..engine.stats import Stats
from ..prepare.marginals import Floats
from .confirm import Confirmation
from .pairs import entries_of, pairs_of, values_at
from .rules import Adjacency

# A sign is steady if it holds for nine tenths of the mass of |H|.
_STEADY = 0.8


class Edge(NamedTuple):
    """One edge of a fitted `DiffusionGraph`.

    Attributes
    ----------
    source, target : str or int
        Column names, or column numbers if the data had no names. The edge has no direction.
    score : float
        What mean |H| has above its sampling error, in standard deviations above the average pair.
    sign : int
        +1 if the two rise together given the rest, -1 if one falls as the other rises, 0 if that varies.
    nonlinearity : float
        The share of H_ij's mean square that varies from row to row: near 0 for a link that is linear on
        the scale that the model saw, and near 1 for one that a correlation cannot see.
    confidence : float or None
        One less the smallest `fdr` at which the tests select the edge; None if no tests were run.
        It is not the probability that the edge is real.
    """

    source: str | int
    target: str | int
    score: float
    sign: int
    nonlinearity: float
    confidence: float | None


def describe_edges(
    adjacency: Adjacency | csr_array,
    scores: Floats | csr_array,
    stats: Stats,
    confirmation: Confirmation | None,
    names: Sequence[str | int],
) -> list[Edge]:
    """The edges, by falling score."""
    pairs = pairs_of(adjacency)
    mean, mean_abs, std_abs = (entries_of(stats, name, pairs) for name in ("mean", "mean_abs", "std_abs"))
    tiny = np.finfo(float).tiny
    balance = mean.sum(axis=0) / (mean_abs.sum(axis=0) + tiny)
    signs = np.sign(balance) * (np.abs(balance) >= _STEADY)
    nonlinearity = 1 - np.square(mean).sum(axis=0) / ((mean_abs**2 + std_abs**2).sum(axis=0) + tiny)
    confidences = (
        [None] * len(pairs) if confirmation is None else (1 - confirmation.q_values_of(pairs)).tolist()
    )
    edges = [
        Edge(names[i], names[j], float(score), int(sign), float(share), confidence)
        for (i, j), score, sign, share, confidence in zip(
            pairs.tolist(),
            values_at(scores, *pairs.T),
            signs,
            nonlinearity.clip(0, 1),
            confidences,
            strict=True,
        )
    ]
    return sorted(edges, key=lambda edge: -edge.score)
