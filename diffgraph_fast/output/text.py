"""A graph and its edges as text for people."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..helpers.text import visible

if TYPE_CHECKING:
    from ..estimator import DiffusionGraph
    from ..selection.edges import Edge

SIGNS = {1: "positive", -1: "negative", 0: "varies"}
EDGE_HEADINGS = ("source", "target", "score", "sign", "nonlinearity", "confidence")


def edge_cells(edge: Edge) -> tuple[str, ...]:
    """The values under `EDGE_HEADINGS`."""
    return (
        visible(edge.source),
        visible(edge.target),
        f"{edge.score:.2f}",
        SIGNS[edge.sign],
        f"{edge.nonlinearity:.2f}",
        "-" if edge.confidence is None else f"{edge.confidence:.3f}",
    )


def summary(graph: DiffusionGraph) -> str:
    count = len(graph.edges_)
    edges = {0: "No edges", 1: "1 edge"}.get(count, f"{count:,} edges")
    return f"{edges} among {graph.n_features_in_:,} columns, from {graph.n_samples_:,} rows"
