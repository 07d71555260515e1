"""Draws a table's graph: names in boxes if it is small, and dots otherwise."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ..helpers.text import column_names
from .labels import labels_for
from .layout import Points, layout
from .style import INK, SIGN_COLOURS, community_colour, edge_sizes

if TYPE_CHECKING:
    from ..estimator import DiffusionGraph

_MAX_BOXES, _MAX_LABELS, _MAX_NAMED_ISOLATED, _SMALLEST_FONT = 40, 300, 12, 6.0
_SIGN_NAMES = {1: "positive", -1: "negative", 0: "sign varies, or none"}


def draw_network(graph: DiffusionGraph, ax: Axes) -> None:
    labels, style = labels_for(column_names(graph))
    edges, nodes = graph.edges_, graph.nodes()
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(
        _caption([label for label, node in zip(labels, nodes, strict=True) if not node.degree]),
        color="#616e7c",
        fontsize=8.5,
        **style,
    )
    if not edges:
        ax.text(0.5, 0.5, "No edges were found", ha="center", va="center", size=14, transform=ax.transAxes)
        return

    signs = {edge.sign for edge in edges}
    keys = [
        Line2D([], [], color=SIGN_COLOURS[sign], lw=3, label=name)
        for sign, name in _SIGN_NAMES.items()
        if sign in signs
    ]
    keys.append(Line2D([], [], lw=0, label="wider is stronger; a node's colour is its community"))
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)
    # Fonts are sized to the axes, which a layout engine resizes only as it draws.
    ax.figure.figure.draw_without_rendering()

    points, linked = layout(edges, nodes), [k for k, node in enumerate(nodes) if node.degree]
    colours = [community_colour(nodes[k].community) for k in linked]
    spacing = _frame(ax, points[linked])
    _draw_nodes(ax, points[linked], [labels[k] for k in linked], colours, spacing, style)
    sizes, order = edge_sizes(edges), np.argsort(edge_sizes(edges))
    lines = LineCollection(
        list(points[graph._edge_pairs()[order]]),
        linewidths=np.clip(spacing.min() / 7, 0.8, 6) * (0.08 + 0.92 * sizes[order]),
        colors=[(SIGN_COLOURS[edges[k].sign], 0.3 + 0.6 * sizes[k] ** 0.5) for k in order],
    )
    ax.add_collection(lines, autolim=False)


def _caption(isolated: list[str]) -> str:
    rest = len(isolated) - _MAX_NAMED_ISOLATED
    named = ", ".join(isolated[:_MAX_NAMED_ISOLATED]) + (f" and {rest:,} more" if rest > 0 else "")
    return textwrap.fill(f"Without edges: {named}", 100) if isolated else ""


def _frame(ax: Axes, points: Points) -> NDArray[np.float64]:
    """Fit the axes round the `points`. Returns the length of a unit along each axis, in printer's points."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    span = np.maximum(1.05 * np.ptp(points, axis=0) + np.array([1.1, 0.7]), (4, 2.5))
    ax.set(xlim=centre[0] + span[0] * np.array([-0.5, 0.5]), ylim=centre[1] + span[1] * np.array([-0.5, 0.5]))
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi / span


def _draw_nodes(
    ax: Axes,
    points: Points,
    labels: list[str],
    colours: list[str],
    spacing: NDArray[np.float64],
    style: dict[str, Any],
) -> None:
    texts = [textwrap.fill(label, 12) for label in labels]
    letters = max(len(line) for text in texts for line in text.splitlines() or [""])
    size = min(
        float(np.min(spacing / (0.55 * letters + 1.2, 1.2 * max(text.count("\n") for text in texts) + 2.2))),
        12,
    )
    if len(points) <= _MAX_BOXES and size >= _SMALLEST_FONT:
        for (x, y), text, colour in zip(points, texts, colours, strict=True):
            box = {"boxstyle": "round,pad=0.4,rounding_size=0.7", "fc": colour, "ec": "#7b8794", "lw": 0.6}
            ax.text(x, y, text, ha="center", va="center", size=size, color=INK, bbox=box, **style)
        return
    diameter = float(np.clip(0.5 * spacing.min(), 1.2, 12))
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=diameter**2,
        c=colours,
        edgecolors="#52606d",
        linewidths=diameter / 20,
        zorder=3,
    )
    for (x, y), text in zip(points, texts, strict=True) if len(points) <= _MAX_LABELS else ():
        above: dict[str, Any] = {
            "xytext": (0, diameter / 2),
            "textcoords": "offset points",
            "ha": "center",
            "va": "bottom",
        }
        ax.annotate(
            text, (x, y), size=min(max(size, _SMALLEST_FONT), 9), color=INK, in_layout=False, **above, **style
        )
