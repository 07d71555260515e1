"""What the picture of a graph and the report's have in common."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..answers.edges import Edge

INK = "#1f2933"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
SIGN_COLOURS = {1: "#0072b2", -1: "#d55e00", 0: "#009e73"}
# Light, so that names can be read on them. They repeat, but communities also stand apart.
_COMMUNITY_COLOURS = (
    "#a6d3f0",
    "#fcd08a",
    "#b5e3c0",
    "#f0b8d2",
    "#d0c4ee",
    "#f5ee9e",
    "#d9c2a7",
    "#a9e5e3",
    "#d5d9de",
)


def community_colour(community: int | None) -> str:
    return "#ffffff" if community is None else _COMMUNITY_COLOURS[community % len(_COMMUNITY_COLOURS)]


def edge_sizes(edges: Sequence[Edge]) -> NDArray[np.float64]:
    """Up to 1."""
    pulls = np.array([edge._pull for edge in edges])
    return pulls / pulls.max(initial=1e-9)
