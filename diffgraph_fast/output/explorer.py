"""The data and the scripts that make the report interactive."""

import base64
import json
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from ..helpers.text import visible
from ..plots.layout import layout
from ..plots.style import SIGN_COLOURS, community_colour, edge_sizes
from .findings import Findings

# The scatter plots show as many rows as fit in this many numbers.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 1_500_000, 60, 1000


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def scripts() -> list[str]:
    from plotly.offline import get_plotlyjs

    return [get_plotlyjs(), asset("report.js")]


def _packed(columns: NDArray, are_codes: NDArray[np.bool_] | None = None) -> dict[str, object]:
    """Each of `columns`, (K, n), as 16-bit steps from its least value. Far outliers are left out."""
    if not columns.size:
        return {"low": [], "step": [], "codes": ""}
    ordered, counts = np.sort(columns, axis=1), np.isfinite(columns).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, (share * counts).astype(int), axis=1) for share in (0.05, 0.95))
    reach = np.where(high > low, 5 * (high - low), np.inf)
    if are_codes is not None:
        reach[are_codes] = np.inf
    columns = np.where((columns >= low - reach) & (columns <= high + reach), columns, np.nan)
    least = np.nan_to_num(np.fmin.reduce(columns, axis=1))
    # A power of two, so that whole numbers stay whole.
    span = np.nan_to_num(np.fmax.reduce(columns, axis=1) - least).astype(float)
    step = 2.0 ** np.ceil(np.log2(np.where(span > 0, span, 1) / 65534))
    codes = np.nan_to_num(((columns - least[:, None]) / step[:, None]).round(), nan=65535).astype("<u2")
    return {"low": least.tolist(), "step": step.tolist(), "codes": base64.b64encode(codes.tobytes()).decode()}


def explorer_data(findings: Findings) -> str:
    """JSON that is safe inside a script element."""
    graph, nodes = findings.graph, findings.nodes
    edges, prepared = graph.edges_, graph._result.prepared
    linked = np.array([node.degree > 0 for node in nodes])
    count = int(np.clip(_CELLS // (linked.sum() + len(edges) + 1), _FEWEST_ROWS, _MOST_ROWS))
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
        "levels": {each.column: list(map(visible, each.names)) for each in prepared.rows.categories},
        "rows": len(prepared.examples[:count]),
        "places": (np.cumsum(linked) - 1).tolist(),
        "values": _packed(prepared.examples[:count, linked].T, prepared.rows.level_counts[linked] > 0),
        "local": _packed(graph._local_strengths(prepared.data[:count]).T),
    }
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
