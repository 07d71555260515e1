import csv

import networkx
import pytest

from diffgraph_fast.output.exports import write_edges, write_graphml
from tests.fitted import NAMES, findings, fitted


def read_edges(graph, path):
    write_edges(graph.edges_, path)
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_csv_keeps_every_field_at_full_precision(tmp_path):
    graph = fitted(['a, "b"', "温度"])
    header, *rows = read_edges(graph, tmp_path / "edges.csv")
    assert header[6:] == ["weight", "weight_low", "weight_high"]
    assert [float(row[6]) for row in rows] == [edge.weight for edge in graph.edges_]
    assert header[:6] == ["source", "target", "score", "sign", "nonlinearity", "confidence"]
    assert len(rows) == 3
    assert [(*row[:2], *map(float, row[2:6])) for row in rows] == graph.edges_


def test_csv_names_cannot_be_formulas(tmp_path):
    rows = read_edges(fitted(["=1+1", "+a", "-a", "@a", " =a", "a=b"]), tmp_path / "edges.csv")[1:]
    assert {name for row in rows for name in row[:2]} == {"'=1+1", "'+a", "'-a", "'@a", "' =a", "a=b"}


def test_graphml_has_isolated_nodes_and_typed_attributes(tmp_path):
    graph = fitted()
    write_graphml(findings(graph), tmp_path / "graph.graphml")
    network = networkx.read_graphml(tmp_path / "graph.graphml")
    assert dict(network.nodes(data="label")) == {name: name for name in NAMES}
    assert network.edges["down", "against down"]["sign"] == -1
    assert network.edges["down", "against down"]["signed_weight"] == pytest.approx(-0.6, abs=0.1)
    assert (network.nodes["x"]["degree"], network.nodes["alone"].get("community")) == (1, None)
    assert network.edges["up", "with up"]["score"] == pytest.approx(graph.scores_[0, 1])


def test_graphml_stays_valid_and_keeps_names_apart(tmp_path):
    write_graphml(
        findings(fitted(["a\x01", r"a\x01", "<b>&\"'", "\uffff\ud800", "温度"])), tmp_path / "graph.graphml"
    )
    network = networkx.read_graphml(tmp_path / "graph.graphml")
    assert list(network)[:5] == [r"a\x01'", r"a\x01", "<b>&\"'", r"\uffff\ud800", "温度"]
    assert network.number_of_edges() == 3
