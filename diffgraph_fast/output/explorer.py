"""The data and the scripts that make the report interactive."""

import base64
import json
import math
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from ..answers.bins import FEWEST_ROWS, MOST_BINS, Axis, binned
from ..estimator import DiffusionGraph
from ..helpers.text import visible
from ..plots.layout import layout
from ..plots.style import SIGN_COLOURS, community_colour, edge_sizes
from .findings import Findings

# Dots are for as many rows as fit in the first number of cells, and bins as fine as fit in the second.
_DOT_CELLS, _BIN_CELLS = 1_500_000, 500_000
_FEWEST_DOTS, _FEWEST_BINS = 60, 4


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def scripts() -> list[str]:
    from plotly.offline import get_plotlyjs

    return [get_plotlyjs(), asset("report.js")]


def _packed(columns: NDArray) -> dict[str, object]:
    """Each of `columns`, (K, n), as 16-bit steps from its least value. Far outliers are left out."""
    if not columns.size:
        return {"low": [], "step": [], "codes": ""}
    ordered, counts = np.sort(columns, axis=1), np.isfinite(columns).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, (share * counts).astype(int), axis=1) for share in (0.05, 0.95))
    reach = np.where(high > low, 5 * (high - low), np.inf)
    columns = np.where((columns >= low - reach) & (columns <= high + reach), columns, np.nan)
    least = np.nan_to_num(np.fmin.reduce(columns, axis=1))
    # A power of two, so that whole numbers stay whole.
    span = np.nan_to_num(np.fmax.reduce(columns, axis=1) - least).astype(float)
    step = 2.0 ** np.ceil(np.log2(np.where(span > 0, span, 1) / 65534))
    codes = np.nan_to_num(((columns - least[:, None]) / step[:, None]).round(), nan=65535).astype("<u2")
    return {"low": least.tolist(), "step": step.tolist(), "codes": base64.b64encode(codes.tobytes()).decode()}


def _bins(graph: DiffusionGraph, local: NDArray) -> dict[str, object]:
    """Each linked column's axis, and each edge's cells, row by row."""
    pairs, prepared = graph._edge_pairs().tolist(), graph._result.prepared
    most = min(max(math.isqrt(_BIN_CELLS // len(pairs)), _FEWEST_BINS), MOST_BINS)
    axes = {node: Axis.of(prepared, node, most) for node in np.unique(pairs).tolist()}
    cells = [binned(axes[i], axes[j], values) for (i, j), values in zip(pairs, local.T, strict=True)]
    return {
        "axes": {
            node: [axis.size, axis.ticks, list(map(visible, axis.labels))] for node, axis in axes.items()
        },
        "counts": [counts.tolist() for counts, _ in cells],
        "hundredths": [(100 * means).round().astype(int).tolist() for _, means in cells],
        "rows": len(local),
        "fewest": FEWEST_ROWS,
    }


def _dots(graph: DiffusionGraph, local: NDArray) -> dict[str, object]:
    """Whole rows of the linked columns, which anyone can decode."""
    linked = np.unique(graph._edge_pairs())
    count = min(max(_DOT_CELLS // (len(linked) + local.shape[1]), _FEWEST_DOTS), len(local))
    return {
        "rows": count,
        "columns": linked.tolist(),
        "values": _packed(graph._result.prepared.examples[:count, linked].T),
        "local": _packed(local[:count].T),
    }


def explorer_data(findings: Findings) -> str:
    """JSON that is safe inside a script element."""
    graph, nodes = findings.graph, findings.nodes
    edges, prepared = graph.edges_, graph._result.prepared
    local = graph._local_strengths(prepared.data)
    points = np.nan_to_num(layout(edges, nodes)).round(2)
    data = {
        "names": [visible(node.name) for node in nodes],
        "x": points[:, 0].tolist(),
        "y": points[:, 1].tolist(),
        "colours": [community_colour(node.community) for node in nodes],
        "degrees": [node.degree for node in nodes],
        "strengths": [round(node.strength, 2) for node in nodes],
        "ends": graph._edge_pairs().tolist(),
        "signs": [edge.sign for edge in edges],
        "signColours": SIGN_COLOURS,
        "sizes": edge_sizes(edges).round(2).tolist(),
        "weights": [
            [round(value, 2) for value in (edge.weight, edge.weight_low, edge.weight_high)] for edge in edges
        ],
        "confidences": [1 if edge.confidence is None else round(edge.confidence, 3) for edge in edges],
        "stabilities": findings.edge_stability(),
        "categories": [each.column for each in prepared.rows.categories],
        "bins": _bins(graph, local),
        "dots": _dots(graph, local) if findings.dots else None,
    }
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
