"""One HTML page that holds a whole result, and loads nothing from elsewhere."""

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..estimator import DiffusionGraph
from ..helpers.text import visible
from .pictures import Picture
from .text import EDGE_HEADINGS, edge_cells, summary

_MAX_EDGES = 1000
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2.5rem; border-bottom: 1px solid #cbd2d9; }
img { display: block; max-width: 100%; margin: auto; }
p, dd { color: #52606d; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; white-space: nowrap; }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left; white-space: normal; max-width: 16rem; }
tbody tr:nth-child(odd) { background: #f5f7fa; }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .2rem 1.5rem; }
dd { margin: 0; }
ol { columns: 16rem; padding-left: 0; list-style-position: inside; }
.wide { overflow-x: auto; }
"""
_MEANINGS = {
    "score": "The pair's mean |H|, less its sampling error, in standard deviations above the average pair's. "
    "H is the Hessian of the log density. It ranks pairs within one table, and is 0 if there is only one.",
    "sign": "Positive if the two rise together given the rest, negative if one falls as the other rises.",
    "nonlinearity": "Near 0 for a linear link, and near 1 for one that a correlation cannot see.",
    "confidence": "One less the smallest --fdr at which the tests select the edge. It is not the probability "
    "that the edge is real.",
}


def write_report(
    graph: DiffusionGraph, path: Path, settings: Mapping[str, Any], pictures: Sequence[Picture]
) -> None:
    """Write the page, from the content of ``settings.json`` and the pictures that could be drawn."""
    title = f"Direct dependence in {settings['table']}"
    figures = [_figure(picture) for picture in pictures]
    body = [
        _element("h1", title),
        _element("p", f"{summary(graph)}."),
        _list("ul", settings["notes"]),
        *figures[:1],
        _edges(graph),
        *figures[1:],
        _element("h2", "Settings"),
        _definitions(_main_settings(settings)),
        f"<details><summary>Columns</summary>{_list('ol', settings['columns'])}</details>",
    ]
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"{_element('title', title)}<style>{_STYLE}</style></head><body>",
        *body,
        "</body></html>\n",
    ]
    path.write_text("\n".join(page), encoding="utf-8")


def _main_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    estimator = settings["estimator"]
    shown = ["model", "sampler", "selection", *(["fdr"] if estimator["selection"] == "auto" else [])]
    return {
        "diffgraph-fast": settings["version"],
        "seed": settings["seed"],
        "backend": settings["backend"],
        **{name: estimator[name] for name in shown},
        **settings["reading"],
    }


def _edges(graph: DiffusionGraph) -> str:
    if not graph.edges_:
        return _element("p", "Finding no edges is not proof of independence: weak links need more rows.")
    rows = "\n".join(_row("td", edge_cells(edge)) for edge in graph.edges_[:_MAX_EDGES])
    cut = len(graph.edges_) > _MAX_EDGES
    return (
        _element("h2", f"The {_MAX_EDGES:,} strongest edges (edges.csv has all)" if cut else "Edges")
        + f'<div class="wide"><table><thead>{_row("th", EDGE_HEADINGS)}</thead><tbody>{rows}</tbody></table>'
        + f"</div>{_definitions(_MEANINGS)}"
    )


def _figure(picture: Picture) -> str:
    data = base64.b64encode(picture.path.read_bytes()).decode()
    image = f'<img alt="{_escaped(picture.title)}" src="data:image/png;base64,{data}">'
    return _element("h2", picture.title) + _element("p", picture.caption) + image


def _definitions(meanings: Mapping[str, object]) -> str:
    return (
        f"<dl>{''.join(_element('dt', term) + _element('dd', text) for term, text in meanings.items())}</dl>"
    )


def _list(tag: str, items: Sequence[object]) -> str:
    return f"<{tag}>{''.join(_element('li', item) for item in items)}</{tag}>" if items else ""


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{_escaped(text)}</{tag}>"


def _escaped(text: object) -> str:
    return html.escape(visible(text))
