"""Draws a table's graph: spread out if it is small, and on a ring otherwise."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ..helpers.text import column_names
from .labels import labels_for
from .layout import Positions, ring_layout, spread_layout

if TYPE_CHECKING:
    from ..estimator import DiffusionGraph

_MAX_EDGES = 300
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_SIGNS = {1: ("#0072b2", "positive"), -1: ("#d55e00", "negative"), 0: ("#009e73", "sign varies")}
_INK = "#1f2933"
_MAX_NAMED_ISOLATED = 12


def draw_network(graph: DiffusionGraph, ax: Axes) -> None:
    names = column_names(graph)
    labels, style = labels_for(names)
    number = {name: index for index, name in enumerate(names)}
    edges = graph.edges_[:_MAX_EDGES]
    pairs = [(number[edge.source], number[edge.target]) for edge in edges]
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(_caption(graph, labels), color="#616e7c", fontsize=8.5, **style)
    if not edges:
        ax.text(0.5, 0.5, "No edges were found", ha="center", va="center", size=14, transform=ax.transAxes)
        return

    colours = [_SIGNS[edge.sign][0] for edge in edges]
    keys = [Line2D([], [], color=c, lw=3, label=label) for c, label in _SIGNS.values() if c in colours]
    keys.append(Line2D([], [], lw=0, label="wider is stronger"))
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)
    # Fonts are sized to the axes, which a layout engine resizes only as it draws.
    ax.figure.figure.draw_without_rendering()

    network = networkx.Graph(pairs)
    if positions := spread_layout(network):
        _draw_boxes(ax, positions, labels, style)
        lines, widest = [np.array([positions[i], positions[j]]) for i, j in pairs], 6.0
    else:
        positions = ring_layout(network)
        _draw_ring(ax, positions, labels, style)
        lines, widest = [_chord(positions[i], positions[j]) for i, j in pairs], 3.0
    # Scores are standardised, so with few columns an edge's can be zero or negative.
    scores = np.array([edge.score for edge in edges])
    scores -= min(scores.min() - 0.5, 0)
    widths = widest * (0.15 + 0.85 * scores / scores.max())
    ax.add_collection(LineCollection(lines, linewidths=widths, colors=colours, alpha=0.85), autolim=False)


def _caption(graph: DiffusionGraph, labels: list[str]) -> str:
    lines = []
    if len(graph.edges_) > _MAX_EDGES:
        lines.append(f"The {_MAX_EDGES} strongest of {len(graph.edges_):,} edges.")
    isolated = [labels[index] for index in np.flatnonzero(graph.adjacency_.sum(axis=0) == 0)]
    if isolated:
        rest = len(isolated) - _MAX_NAMED_ISOLATED
        named = ", ".join(isolated[:_MAX_NAMED_ISOLATED]) + (f" and {rest:,} more" if rest > 0 else "")
        lines.append(textwrap.fill(f"Without edges: {named}", 100))
    return "\n".join(lines)


def _size_in_points(ax: Axes) -> NDArray[np.float64]:
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def _draw_boxes(ax: Axes, positions: Positions, labels: list[str], style: dict[str, Any]) -> None:
    points = np.array(list(positions.values()))
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    span = np.maximum(np.ptp(points, axis=0) + np.array([1.2, 0.8]), (4, 2.5))
    ax.set(xlim=centre[0] + span[0] * np.array([-0.5, 0.5]), ylim=centre[1] + span[1] * np.array([-0.5, 0.5]))
    size = min(float(np.min(_size_in_points(ax) / span / (7.5, 5))), 12)
    box = {"boxstyle": "round,pad=0.4,rounding_size=0.7", "fc": "#f5f7fa", "ec": "#9aa5b1", "lw": 0.8}
    for node, (x, y) in positions.items():
        label = textwrap.fill(labels[node], 12)
        ax.text(x, y, label, ha="center", va="center", size=size, color=_INK, bbox=box, **style)


def _draw_ring(ax: Axes, positions: Positions, labels: list[str], style: dict[str, Any]) -> None:
    half = _size_in_points(ax).min() / 2
    label_length = 0.62 * max(len(labels[node]) for node in positions) + 1  # in font sizes
    # The largest font at which the labels fit both round the ring and outside it.
    size = min(half / (label_length + max(1.1 * len(positions) / (2 * np.pi), label_length / 1.5)), 10)
    radius = half - size * label_length
    ax.set(xlim=(-half / radius, half / radius), ylim=(-half / radius, half / radius), aspect="equal")
    points = np.array(list(positions.values()))
    ax.scatter(points[:, 0], points[:, 1], s=(0.45 * size) ** 2, color=_INK, zorder=3)
    for node, point in positions.items():
        x, y = point * (1 + 0.8 * size / radius)
        angle, side = np.degrees(np.arctan2(y, x)) + 180 * (x < 0), "right" if x < 0 else "left"
        turned = {"rotation": angle, "rotation_mode": "anchor", "ha": side, "va": "center"}
        ax.text(x, y, labels[node], size=size, color=_INK, in_layout=False, **turned, **style)


def _chord(start: NDArray[np.float64], end: NDArray[np.float64]) -> NDArray[np.float64]:
    """A curve that bends towards the centre, so that an edge between neighbours shows too."""
    control = (start + end) / 2 * (0.88 - 0.4 * np.linalg.norm(start - end))
    t = np.linspace(0, 1, 25)[:, None]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
