"""One HTML page that holds a whole result, and loads nothing from elsewhere."""

import base64
import hashlib
import html
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..answers.summary import DIFFERENCE_HEADINGS, SIGNS, difference_cells, summary
from ..helpers.text import visible
from ..plots.style import SIGN_COLOURS
from ..tables.messages import without_examples
from .explorer import asset, explorer_data, scripts
from .findings import Findings
from .pictures import Picture

_MAX_ROWS = 10_000
_MEANINGS = {
    "score": "The evidence for the edge, from the tests and the model. It ranks the pairs of one table.",
    "sign": "Positive if the two rise together given the rest, negative if one falls as the other rises. "
    "An edge with a category has none.",
    "nonlinearity": "Near 1 for a link that a correlation cannot see, and 0 if nothing shows that it bends.",
    "confidence": "One less the smallest --fdr at which the tests select the edge. It is not the probability "
    "that the edge is real.",
    "weight": "The partial correlation of the two columns' normal scores. With a category it is the partial "
    "canonical correlation, from 0 to 1.",
    "stability": "The share of random halves of the rows that select the edge.",
}
_KEY = "".join(
    f'<span><i style="background:{SIGN_COLOURS[sign]}"></i>{name}</span>'
    for sign, name in (SIGNS | {0: "varies, or has no sign"}).items()
)
_SLIDERS = "".join(
    f'<label>{label} at least <input id="{name}" type="range" step="{step}"><output></output></label>'
    for name, label, step in (
        ("least-weight", "Size of weight", 0.01),
        ("least-stability", "Stability", 0.01),
        ("confidence", "Confidence", 0.001),
    )
)
_EXPLORER = f"""<div id="explorer" hidden>
<div id="controls">
<label>Column <input id="search" type="search" placeholder="part of a name" autocomplete="off"></label>
{_SLIDERS}
<button id="reset" type="button">Show all</button><span id="status" role="status"></span>
</div>
<div id="panes"><div><div id="network"></div>
<p id="key">{_KEY}Wider is stronger, and a node's colour is its community.
Scroll to zoom, drag to move, and click an edge or a node.</p></div>
<div><h3 id="pair"></h3><p id="weight"></p><div id="scatter"></div>
<p id="caption"></p></div></div></div>"""


def write_report(
    findings: Findings, path: Path, settings: Mapping[str, Any], pictures: Sequence[Picture]
) -> None:
    """Write the page, from the content of ``settings.json`` and the pictures that could be drawn."""
    title, graph = f"Direct dependence in {settings['table']}", findings.graph
    trouble = f'<div id="trouble"><h2>Read this first</h2>{_list(findings.trouble)}</div>'
    code = scripts() if graph.edges_ else []
    digests = " ".join(
        f"'sha256-{base64.b64encode(hashlib.sha256(each.encode()).digest()).decode()}'" for each in code
    )
    policy = (
        f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {digests or repr('none')}"
    )
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"{_element('title', title)}<style>{asset('report.css')}</style></head><body>",
        _element("h1", title),
        _element("p", f"{summary(graph)}."),
        trouble if findings.trouble else "",
        _list([without_examples(note) for note in findings.notes]),
        _graph(findings, pictures[:1]),
        _comparison(findings),
        _columns(findings),
        *(
            f"<details>{_element('summary', picture.title)}{_figure(picture)}</details>"
            for picture in pictures[1:]
        ),
        _element("h2", "Settings"),
        _definitions(_main_settings(settings)),
        f'<script id="data" type="application/json">{explorer_data(findings)}</script>' if code else "",
        *(f"<script>{each}</script>" for each in code),
        "</body></html>\n",
    ]
    path.write_text("\n".join(page), encoding="utf-8", newline="\n")


def _main_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    estimator = settings["estimator"]
    shown = ["model", "sampler", "selection", *(["fdr"] if estimator["selection"] == "auto" else [])]
    shown += [name for name in ("adjust", "group", "time_series", "compositional") if estimator[name]]
    return {
        "diffgraph-fast": settings["version"],
        "seed": settings["seed"],
        "backend": settings["backend"],
        **{name: estimator[name] for name in shown},
        **{
            name: "; ".join(" with ".join(map(str, pair)) for pair in estimator[name])
            for name in ("required", "forbidden")
            if estimator[name]
        },
        **settings["reading"],
    }


def _graph(findings: Findings, pictures: Sequence[Picture]) -> str:
    if not findings.graph.edges_:
        return _element("p", "Finding no edges is not proof of independence: weak links need more rows.")
    headings, *rows = findings.edge_table()
    meaning = "An edge joins two columns that depend on each other even when all the others are held fixed."
    return (
        _element("h2", "The graph")
        + _element("p", f"{meaning} It does not say which is the cause.")
        + f'{_EXPLORER}<div id="still">{"".join(map(_image, pictures))}</div>'
        + _element(
            "h2", "Edges" if len(rows) <= _MAX_ROWS else f"The first {_MAX_ROWS:,} edges (edges.csv has all)"
        )
        + _table("edges", headings, rows)
        + '<button id="more" type="button" hidden></button>'
        + _definitions({term: text for term, text in _MEANINGS.items() if term in headings})
    )


def _comparison(findings: Findings) -> str:
    if (comparison := findings.comparison) is None:
        return ""
    rows = [difference_cells(difference) for difference in comparison.differences]
    return (
        _element("h2", "Between the groups")
        + _element("p", f"{comparison.summary()}. The graph above is of both, given the group.")
        + (_table("differences", [*DIFFERENCE_HEADINGS, *comparison.headings()], rows) if rows else "")
    )


def _columns(findings: Findings) -> str:
    rows = [
        (
            str(position),
            node.name,
            str(node.degree),
            f"{node.strength:.2f}",
            "-" if node.community is None else str(node.community),
        )
        for position, node in enumerate(findings.nodes, 1)
    ]
    table = _table("columns", ("position", "column", "degree", "strength", "community"), rows)
    rest = _element("p", "nodes.csv has the rest.") if len(rows) > _MAX_ROWS else ""
    return f"<h2>More</h2><details><summary>Columns and communities</summary>{table}{rest}</details>"


def _table(name: str, headings: Iterable[object], rows: Sequence[Iterable[object]]) -> str:
    body = "\n".join(_row("td", row) for row in rows[:_MAX_ROWS])
    content = f"<thead>{_row('th', headings)}</thead><tbody>{body}</tbody>"
    return f'<div class="scrolls"><table id="{name}">{content}</table></div>'


def _image(picture: Picture) -> str:
    data = base64.b64encode(picture.path.read_bytes()).decode()
    return f'<img alt="{_escaped(picture.title)}" src="data:image/png;base64,{data}">'


def _figure(picture: Picture) -> str:
    return _element("p", picture.caption) + _image(picture)


def _definitions(meanings: Mapping[str, object]) -> str:
    return (
        f"<dl>{''.join(_element('dt', term) + _element('dd', text) for term, text in meanings.items())}</dl>"
    )


def _list(items: Sequence[object]) -> str:
    return f"<ul>{''.join(_element('li', item) for item in items)}</ul>" if items else ""


def _row(tag: str, cells: Iterable[object]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{_escaped(text)}</{tag}>"


def _escaped(text: object) -> str:
    return html.escape(visible(text))
