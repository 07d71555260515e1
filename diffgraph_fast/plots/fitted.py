"""Pictures of a fitted `DiffusionGraph`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse
from sklearn.utils.validation import check_is_fitted

from ..engine.views import PairView, values_at
from ..helpers.text import column_names
from ..selection.rules import standardised_pairs
from .figures import axes_or_new
from .pixels import plot_pixel_graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..estimator import DiffusionGraph

_MAX_NAMED_COLUMNS = 60
_MAX_CURVES = 1000
_MAX_PIXELS = 250


def plot_graph(graph: DiffusionGraph, *, ax: Axes | None = None) -> Axes:
    """The graph, with its communities apart, each edge's weight as its width and its sign as its colour.

    Columns without edges are listed below it. A graph of images is drawn on the pixel grid.

    Parameters
    ----------
    graph : DiffusionGraph
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_is_fitted(graph)
    if graph.image_shape_:
        return plot_pixel_graph(graph.adjacency_, graph.image_shape_, ax=ax)
    ax = axes_or_new(ax, (9, 7))
    from .network import draw_network

    draw_network(graph, ax)
    return ax


def plot_scores(graph: DiffusionGraph, *, ax: Axes | None = None) -> Axes:
    """The matrix ``graph.scores_``, with a dot on each edge. Up to 60 columns are named.

    A sparse matrix is drawn in blocks, each with its highest score.

    Parameters
    ----------
    graph : DiffusionGraph
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_is_fitted(graph)
    ax = axes_or_new(ax, (8, 7))
    from matplotlib.colors import SymLogNorm

    from .labels import labels_for

    dim, title = graph.scores_.shape[0], "Scores of all pairs"
    if issparse(graph.scores_):
        scores, title = _block_maxima(graph.scores_), "The highest score in each block of pairs"
    else:
        scores = np.ma.masked_array(graph.scores_, np.eye(dim, dtype=bool))
    extent = (0.5, dim + 0.5, dim + 0.5, 0.5)
    # A linear scale would leave all but the edges white.
    norm = SymLogNorm(1, vmin=scores.min(), vmax=max(graph.scores_.max(), 1))
    image = ax.imshow(scores, cmap="Blues", norm=norm, extent=extent)
    ax.set_facecolor("#e4e7eb")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="score", format="%g")
    if dim > _MAX_NAMED_COLUMNS:
        ax.set(xlabel="column, from 1", ylabel="column, from 1", title=title)
        return ax
    labels, style = labels_for(column_names(graph))
    cell = min(ax.bbox.size) * 72 / ax.figure.dpi / dim
    ticks, size = np.arange(1, dim + 1), min(0.75 * cell, 10)
    ax.set_xticks(ticks, labels, rotation=90, size=size, **style)
    ax.set_yticks(ticks, labels, size=size, **style)
    rows, columns = np.nonzero(graph.adjacency_)
    ax.scatter(columns + 1, rows + 1, s=min(0.35 * cell, 8) ** 2, c="#f0b429", edgecolors="k", linewidths=0.4)
    ax.set_title("Scores of all pairs; dots mark the edges")
    return ax


def plot_levels(graph: DiffusionGraph, *, ax: Axes | None = None) -> Axes:
    """Each pair's standardised mean ``|H|`` against the noise level, with the edges in colour.

    Of over 1000 edges or other pairs, the 500 highest and an even sample of the rest are drawn.

    Parameters
    ----------
    graph : DiffusionGraph
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_is_fitted(graph)
    ax = axes_or_new(ax, (7, 4.5))
    from matplotlib.collections import LineCollection

    order, view = np.argsort(graph.stats_.levels), PairView(graph.stats_)
    levels, curves = np.array(graph.stats_.levels)[order], standardised_pairs(view)[order].T
    # A single level would make lines of no length.
    x = levels + np.array([-0.25, 0.25]) if len(levels) == 1 else levels
    is_edge = values_at(graph.adjacency_, view.first, view.second)
    for name, colour, group in (("other pairs", "#9aa5b1", ~is_edge), ("edges", "#0072b2", is_edge)):
        if group.any():
            lines = np.stack(np.broadcast_arrays(x, _thinned(curves[group])), axis=-1)
            label = f"{name} ({group.sum():,})"
            ax.add_collection(LineCollection(list(lines), color=colour, lw=1, alpha=0.7, label=label))
    ax.autoscale_view()
    ax.set(xlabel="noise level", ylabel="standardised mean |H|")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, reverse=True)
    return ax


def plot_edge(
    graph: DiffusionGraph,
    source: str | int | None = None,
    target: str | int | None = None,
    *,
    dots: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """How one pair's Hessian entry varies over the data: a dot for each row, coloured by H.

    A linear link gives one colour throughout. Values far outside the rest are left off the axes.
    A category gets a box for each level or, against another category, a table of shares.

    Parameters
    ----------
    graph : DiffusionGraph
    source, target : str or int, optional
        Two columns, by name or by number from 0. By default, those of the strongest edge.
    dots : bool
        If false, the rows are counted in bins, and the picture shows no single row.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_is_fitted(graph)
    if source is None and target is None:
        if not graph.edges_:
            raise ValueError("the graph has no edges: name two columns as source and target")
        source, target = graph.edges_[0][:2]
    if source is None or target is None:
        raise ValueError("give both source and target, or neither")
    pair, prepared = [graph._column_number(source), graph._column_number(target)], graph._result.prepared
    if np.isnan(prepared.examples[:, pair]).any(axis=1).all():
        raise ValueError(f"no row that the fit has kept has both {source!r} and {target!r}")
    ax, levels = axes_or_new(ax, (6.5, 5)), prepared.rows.level_counts[pair]
    from .labels import labels_for
    from .link import draw_bins, draw_category_link, draw_dots

    if levels.any():
        draw_category_link(prepared, pair := pair if levels[0] else pair[::-1], dots and not levels.all(), ax)
    elif dots:
        points = graph.edge_hessian(source, target)
        draw_dots(points[~np.isnan(points).any(axis=1)], ax)
    else:
        draw_bins(prepared, pair, graph.edge_hessian(source, target)[:, 2], ax)
    labels, style = labels_for(column_names(graph))
    for axis, column in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.set_label_text(labels[column], **style)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _block_maxima(matrix: csr_array) -> NDArray[np.float64]:
    entries, maxima = matrix.tocoo(), np.zeros((_MAX_PIXELS, _MAX_PIXELS))
    blocks = tuple(
        ends.astype(np.int64) * _MAX_PIXELS // matrix.shape[0] for ends in (entries.row, entries.col)
    )
    np.maximum.at(maxima, blocks, entries.data)
    return maxima


def _thinned(curves: NDArray[np.float32]) -> NDArray[np.float32]:
    order = np.argsort(curves.mean(axis=1))
    if len(order) > _MAX_CURVES:
        half = _MAX_CURVES // 2
        order = np.append(order[np.linspace(0, len(order) - half - 1, half, dtype=int)], order[-half:])
    return curves[order]
