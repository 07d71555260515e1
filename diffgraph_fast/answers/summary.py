"""A fitted graph and its edges as text for people."""

import html
from typing import Any

from ..helpers.text import visible

SIGNS = {1: "positive", -1: "negative", 0: "varies"}
EDGE_HEADINGS = ("source", "target", "score", "sign", "nonlinearity", "confidence", "weight", "95% interval")
DIFFERENCE_HEADINGS = ("source", "target", "differs in", "q-value")
_NOTEBOOK_EDGES = 10


def _two_places(value: float) -> str:
    """Never "-0.00"."""
    return f"{round(value, 2) + 0.0:.2f}"


def edge_cells(edge: Any) -> tuple[str, ...]:
    """The values under `EDGE_HEADINGS`."""
    return (
        visible(edge.source),
        visible(edge.target),
        _two_places(edge.score),
        "-" if edge.categorical else SIGNS[edge.sign],
        "-" if edge.categorical else f"{edge.nonlinearity:.2f}",
        ("-" if edge.confidence is None else f"{edge.confidence:.3f}") + " (required)" * edge.required,
        _two_places(edge.weight),
        f"{_two_places(edge.weight_low)} to {_two_places(edge.weight_high)}",
    )


def difference_cells(difference: Any) -> tuple[str, ...]:
    """The values under `DIFFERENCE_HEADINGS`, and then the two weights."""
    source, target, first, second, q_value, kind = difference
    return visible(source), visible(target), kind, f"{q_value:.2g}", _two_places(first), _two_places(second)


def summary(graph: Any) -> str:
    count = len(graph.edges_)
    edges = {0: "No edges", 1: "1 edge"}.get(count, f"{count:,} edges")
    return f"{edges} among {graph.n_features_in_:,} columns, from {graph.n_samples_:,} rows"


def sample_note(graph: Any) -> str:
    """Empty unless the table is so long that some of the work took a sample."""
    prepared = graph._result.prepared
    if prepared.all_scores is None:
        return ""
    return (
        f"the linear tests and the weights use all {graph.n_samples_:,} rows. Nonlinear links, "
        f"categories and stability are judged on a sample of {prepared.scores.values.shape[1]:,}"
    )


def notebook_summary(graph: Any) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = "".join(row("td", edge_cells(edge)) for edge in graph.edges_[:_NOTEBOOK_EDGES])
    rest = len(graph.edges_) - _NOTEBOOK_EDGES
    table = f"<table><thead>{row('th', EDGE_HEADINGS)}</thead><tbody>{rows}</tbody></table>" if rows else ""
    more = f"<p>{rest:,} more are in <code>edges_</code> and <code>to_frame()</code>.</p>" if rest > 0 else ""
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    heading = f"<p><b>DiffusionGraph</b>: {'; '.join(filter(None, (summary(graph), sample_note(graph))))}</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{table}{more}</div>'
