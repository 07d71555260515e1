"""Notes a category that is linked to most columns."""

from collections import Counter
from collections.abc import Sequence

from ..helpers.trouble import Terms, notice
from ..prepare.columns import conditioning_options
from ..prepare.rows import Rows
from .edges import Edge

_FEWEST_LINKS = 3


def notice_hub(edges: Sequence[Edge], rows: Rows) -> None:
    degrees, others = Counter(end for edge in edges for end in edge[:2]), len(rows.names) - 1
    name = max(
        (rows.names[category.column] for category in rows.categories), key=degrees.__getitem__, default=None
    )
    if name is not None and degrees[name] >= _FEWEST_LINKS and 2 * degrees[name] > others:
        choice = "if it is only a nuisance, pass {} for the graph given it, or {} if its levels are subjects"
        notice(
            f"the category {name!r} is linked to {degrees[name]:,} of the {others:,} other columns, and may "
            "be a true hub",
            Terms.filled(choice, *conditioning_options(name)),
        )
