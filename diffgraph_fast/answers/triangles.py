"""Warns of edges that adjusting for covariates, subjects, time or row totals may have made.

What is taken out of a column is estimated, with error. Across a nonlinear link the regressions do not remove
that error, so the column no longer separates its neighbours, and a false edge closes a triangle.
"""

from collections import defaultdict
from collections.abc import Sequence

from ..helpers.trouble import notice
from ..prepare.columns import listed_pairs
from ..prepare.prepared import Prepared
from ..tables.messages import counted
from .edges import Edge

_NONLINEAR, _SHOWN = 0.5, 3
# Covariates with this many rows for each term are estimated too well to do harm.
_ROWS_PER_TERM = 50


def notice_nonlinear_triangles(edges: Sequence[Edge], prepared: Prepared) -> None:
    """Scores do not tell which side of a triangle is the false one, so all three are named."""
    given, scores = prepared.adjustments, prepared.scores
    if not (given.time_series or given.compositional or 1 - scores.free_share > 1 / _ROWS_PER_TERM):
        return
    bends: dict[str | int, dict[str | int, bool]] = defaultdict(dict)
    triangles = []
    for source, target, _, _, nonlinearity, _ in edges:
        first, second = bends[source], bends[target]
        first[target] = second[source] = nonlinearity > _NONLINEAR
        middles = [k for k in first.keys() & second.keys() if first[target] or first[k] or second[k]]
        if middles:
            middle = min(middles)
            triangles.append(listed_pairs([(source, target), (source, middle), (target, middle)]))
    if triangles:
        causes = {
            "each row's total": given.compositional,
            "the past": given.time_series,
            "differences between subjects": given.group is not None,
            "the adjusted columns": given.adjust,
        }
        shown = "; ".join(triangles[:_SHOWN]) + "; ..." * (len(triangles) > _SHOWN)
        cause = " and ".join(name for name, used in causes.items() if used)
        notice(
            f"{counted(len(triangles), 'edge')} may be false. If two columns are each linked to a third, and "
            f"a link is curved, allowing for {cause} can make the two look linked as well",
            f"in each of these triangles, treat one edge with caution: {shown}",
        )
