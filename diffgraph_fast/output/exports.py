"""The results in formats that other programs read."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import networkx

from ..answers.edges import Edge, edge_headings
from ..answers.nodes import Node
from ..comparison import Difference
from ..engine.views import pairs_of, values_at
from ..helpers.text import column_names, visible
from .findings import Findings

_FORMULA_MARKS = ("=", "+", "-", "@")


def _write_csv(path: Path, headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, headings))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if not isinstance(value, str):
        return value
    text = visible(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text


def write_edges(edges: Sequence[Edge], path: Path, stability: Sequence[float] | None = None) -> None:
    """A CSV file with the attributes of `Edge`, by falling score."""
    headings = edge_headings(edges)
    rows = [[getattr(edge, name) for name in headings] for edge in edges]
    if stability is not None:
        headings, rows = (
            [*headings, "stability"],
            [[*row, share] for row, share in zip(rows, stability, strict=True)],
        )
    _write_csv(path, headings, rows)


def write_tables(findings: Findings, folder: Path) -> None:
    graph, names = findings.graph, column_names(findings.graph)
    write_edges(graph.edges_, folder / "edges.csv", findings.edge_stability())
    _write_csv(folder / "nodes.csv", Node._fields, findings.nodes)
    for name, pairs in (
        ("untested", pairs_of(graph.untested_)),
        ("forbidden", graph._result.known.forbidden),
    ):
        if len(pairs):
            _write_csv(folder / f"{name}.csv", ("source", "target"), ((names[i], names[j]) for i, j in pairs))
    if findings.stability is not None:
        pairs = pairs_of(findings.stability)
        shares = sorted(
            zip(values_at(findings.stability, *pairs.T).tolist(), pairs.tolist(), strict=True),
            key=lambda row: -row[0],
        )
        _write_csv(
            folder / "stability.csv",
            ("source", "target", "stability"),
            ((names[i], names[j], share) for share, (i, j) in shares),
        )
    if findings.comparison is not None:
        _write_csv(folder / "differences.csv", Difference._fields, findings.comparison.differences)
    if findings.edge_values is not None:
        rows = (
            [line, *(None if math.isnan(value) else round(value, 4) for value in row.tolist())]
            for line, row in zip(*findings.edge_values, strict=True)
        )
        _write_csv(
            folder / "edge_values.csv",
            ["line", *(f"{edge.source} -- {edge.target}" for edge in graph.edges_)],
            rows,
        )


def write_graphml(findings: Findings, path: Path) -> None:
    """Every column as a node, with its name where Gephi (`label`) and Cytoscape (`name`) look for it."""
    network = findings.graph.to_networkx()
    for edge, share in zip(findings.graph.edges_, findings.edge_stability() or (), strict=False):
        network.edges[edge[:2]]["stability"] = share
    ids: dict[str | int, str] = {}
    for name, degree, strength, community in findings.nodes:
        ids[name] = visible(name)
        # An escaped name may equal another column's real one.
        while ids[name] != str(name) and ids[name] in network:
            ids[name] += "'"
        network.nodes[name].update(label=ids[name], name=ids[name], degree=degree, strength=float(strength))
        if community is not None:
            network.nodes[name]["community"] = community
    networkx.write_graphml(networkx.relabel_nodes(network, ids), path, named_key_ids=True)
