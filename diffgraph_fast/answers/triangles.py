"""Warns of edges that adjusting for covariates, subjects, time or row totals may have made.

What is taken out of a column is estimated, with error. Across a nonlinear link the regressions do not remove
that error, so the column no longer separates its neighbours, and a false edge closes a triangle.
"""

from collections import defaultdict
from collections.abc import Sequence

from ..helpers.trouble import notice
from ..tables.messages import counted
from .edges import Edge

_NONLINEAR, _SHOWN = 0.5, 5


def notice_nonlinear_triangles(edges: Sequence[Edge]) -> None:
    """Scores do not tell which side of a triangle is the false one, so all three columns are named."""
    bends: dict[str | int, dict[str | int, bool]] = defaultdict(dict)
    triangles = []
    for source, target, _, _, nonlinearity, _ in edges:
        first, second = bends[source], bends[target]
        first[target] = second[source] = nonlinearity > _NONLINEAR
        middles = [k for k in first.keys() & second.keys() if first[target] or first[k] or second[k]]
        if middles:
            triangles.append(", ".join(sorted(map(repr, (source, target, min(middles))))))
    if triangles:
        shown = "; ".join(triangles[:_SHOWN]) + "; ..." * (len(triangles) > _SHOWN)
        notice(
            f"{counted(len(triangles), 'edge')} may be false, in triangles that have a nonlinear link "
            f"({shown}): the adjustments are exact only for linear links"
        )
