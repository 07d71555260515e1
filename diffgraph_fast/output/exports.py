"""The graph in formats that other programs read."""

import csv
from pathlib import Path

import networkx

from ..estimator import DiffusionGraph
from ..helpers.text import visible
from ..selection.edges import Edge

_FORMULA_MARKS = ("=", "+", "-", "@")


def write_edges(graph: DiffusionGraph, path: Path) -> None:
    """A CSV file with the fields of `Edge`, by falling score."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Edge._fields)
        writer.writerows((_cell(edge.source), _cell(edge.target), *edge[2:]) for edge in graph.edges_)


def write_graphml(graph: DiffusionGraph, path: Path) -> None:
    """Every column as a node, with its name where Gephi (`label`) and Cytoscape (`name`) look for it."""
    network = graph.to_networkx()
    ids: dict[str | int, str] = {}
    for name in network:
        ids[name] = visible(name)
        # An escaped name may equal another column's real one.
        while ids[name] != str(name) and ids[name] in network:
            ids[name] += "'"
        network.nodes[name].update(label=ids[name], name=ids[name])
    networkx.write_graphml(networkx.relabel_nodes(network, ids), path, named_key_ids=True)


def _cell(name: str | int) -> str:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    text = visible(name)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text
