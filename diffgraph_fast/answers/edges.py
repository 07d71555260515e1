"""What is reported about each edge, and lists of edges in other libraries' forms."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..helpers.extras import require

if TYPE_CHECKING:
    import networkx
    import pandas

WEIGHT_FIELDS = ("weight", "weight_low", "weight_high")


class _Fields(NamedTuple):
    source: str | int
    target: str | int
    score: float
    sign: int
    nonlinearity: float
    confidence: float | None


class Edge(_Fields):
    """One edge of a fitted `DiffusionGraph`. It unpacks into its first six attributes.

    Attributes
    ----------
    source, target : str or int
        Column names, or column numbers if the data had no names. The edge has no direction.
    score : float
        Its entry in `DiffusionGraph.scores_`, which ranks the pairs by their evidence.
    sign : int
        +1 if the two rise together given the rest, -1 if one falls as the other rises, and 0 if the rows show
        that this varies.
    nonlinearity : float
        The share of H_ij's mean square that varies from row to row: near 1 for a link that a correlation
        cannot see, and 0 unless the rows show that the link is not linear in the normal scores.
    confidence : float or None
        One less the smallest `fdr` at which the tests select the edge; None if no tests were run.
        It is not the probability that the edge is real.
    weight, weight_low, weight_high : float
        The partial correlation of the two columns' normal scores, and its 95% interval. It can be near 0 for
        a strong link whose sign varies. With a category it is the partial canonical correlation, from 0 to 1.
    categorical : bool
        Whether an end is a category. The edge then has no sign and no nonlinearity, and both are 0.
    required : bool
        Whether the user required the edge. Its `confidence` is still that of the tests.
    """

    categorical = required = False
    weight = weight_low = weight_high = math.nan
    # Its strength for communities and pictures, which counts the nonlinear part that `weight` misses.
    _pull = 1.0

    @classmethod
    def _of(cls, source: str | int, target: str | int, values: Sequence[float], is_tested: bool) -> "Edge":
        """The inverse of `_values`."""
        score, sign, nonlinearity, confidence, *weights = values
        edge = cls(source, target, score, int(sign), nonlinearity, confidence if is_tested else None)
        edge.weight, edge.weight_low, edge.weight_high, edge._pull = weights
        return edge

    def _values(self) -> tuple[float, ...]:
        weights = self.weight, self.weight_low, self.weight_high, self._pull
        return self.score, self.sign, self.nonlinearity, self.confidence or 0.0, *weights

    def _replace(self, **changes: Any) -> "Edge":
        edge = super()._replace(**changes)
        edge.__dict__.update(self.__dict__)
        return edge


def edge_pairs(edges: Sequence[Edge], names: Sequence[str | int]) -> NDArray[np.int64]:
    """(E, 2): the positions of each edge's ends among `names`."""
    number = {name: position for position, name in enumerate(names)}
    return np.array([(number[edge.source], number[edge.target]) for edge in edges], dtype=np.int64).reshape(
        -1, 2
    )


def _marks(edges: Sequence[Edge]) -> list[str]:
    return [name for name in ("categorical", "required") if any(getattr(edge, name) for edge in edges)]


def edge_headings(edges: Sequence[Edge]) -> list[str]:
    """The attributes to list. A mark is left out if no edge has it."""
    return [*Edge._fields, *WEIGHT_FIELDS, *_marks(edges)]


def edge_frame(edges: Sequence[Edge]) -> "pandas.DataFrame":
    headings = edge_headings(edges)
    rows = [[getattr(edge, name) for name in headings] for edge in edges]
    return require("pandas", "frames", "to_frame").DataFrame(rows, columns=headings)


def edge_network(edges: Sequence[Edge], names: Sequence[str | int]) -> "networkx.Graph":
    import networkx

    network = networkx.Graph()
    network.add_nodes_from(names)
    marks = _marks(edges)
    for edge in edges:
        fields = {name: value for name, value in edge._asdict().items() if value is not None}
        fields.update(signed_weight=edge.weight, weight_low=edge.weight_low, weight_high=edge.weight_high)
        fields.update((mark, getattr(edge, mark)) for mark in marks)
        network.add_edge(fields.pop("source"), fields.pop("target"), **fields)
    return network
