"""What is reported about each edge."""

import math
from typing import Any, NamedTuple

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
        What mean |H| has above its sampling error, in standard deviations above the average pair.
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
        a strong link whose sign varies.
    """

    weight = weight_low = weight_high = math.nan
    # How strongly it binds its ends, for communities and pictures. A link can be strong with no weight.
    _pull = 1.0

    def _replace(self, **changes: Any) -> "Edge":
        edge = super()._replace(**changes)
        edge.__dict__.update(self.__dict__)
        return edge
