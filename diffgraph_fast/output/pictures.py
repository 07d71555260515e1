"""Saves the pictures of a results folder."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .. import plots
from ..estimator import DiffusionGraph
from ..plots.figures import file_figure


class Picture(NamedTuple):
    path: Path
    title: str
    caption: str


def write_pictures(graph: DiffusionGraph, folder: Path, dots: bool = False) -> list[Picture]:
    """Draw those that say something about this graph. Without matplotlib, raise ImportError."""
    pictures = []

    def add(name: str, plot: Callable[..., Any], size: tuple[float, float], title: str, caption: str) -> None:
        figure = file_figure(size)
        plot(graph, ax=figure.add_subplot())
        figure.savefig(folder / name, dpi=130)
        pictures.append(Picture(folder / name, title, caption))

    add(
        "graph.png",
        plots.plot_graph,
        _graph_size(graph),
        "The graph",
        "",
    )
    # Scores compare a pair with the others, and two columns make only one.
    if graph.n_features_in_ > 2:
        add(
            "scores.png",
            plots.plot_scores,
            (8, 7),
            "Scores",
            "How strong the evidence is that each pair is linked. It also ranks the pairs that are no edges.",
        )
        add(
            "levels.png",
            plots.plot_levels,
            (8, 4.5),
            "Across noise levels",
            "One curve for each pair. A clear edge stays above the other pairs at every level.",
        )
    if graph.edges_:
        edge = max(graph.edges_[:10], key=lambda edge: edge.nonlinearity)
        add(
            "edge.png",
            partial(plots.plot_edge, source=edge.source, target=edge.target, dots=dots),
            (8, 5.5),
            f"One edge: {edge.source} and {edge.target}",
            "How one column is distributed within each level of the other."
            if edge.categorical
            else "The least linear of the strongest edges. Blue is where the two rise together, and red "
            "where one falls as the other rises. A linear link is one colour.",
        )
    return pictures


def _graph_size(graph: DiffusionGraph) -> tuple[float, float]:
    linked = int((graph.adjacency_.sum(axis=0) > 0).sum())
    return (12, 9) if linked > 40 else (9, min(2.5 + linked / 4, 7.5))
