import json
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from diffgraph_fast import DiffusionGraph, datasets
from diffgraph_fast.output.pictures import write_pictures
from diffgraph_fast.output.results import write_results
from tests.fitted import findings, fitted, with_edges


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_stands_alone_and_shows_markup_as_text(tmp_path):
    names = ["<script>alert(1)</script>", "&amp;", "$a^$", "температура", '"><b x="', "</td><i>"]
    write_results(findings(fitted(names), notes=["left out <em>"]), tmp_path, "<u>.csv", {"exclude": ["<s>"]})
    page = Page(tmp_path / "report.html")
    assert (
        not page.tags & {"b", "u", "em", "s", "link"}
        and "alert(1)</" not in (tmp_path / "report.html").read_text()
    )
    assert {*names, "left out <em>"} <= set(page.texts)
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in page.links)


def test_without_matplotlib_everything_else_is_written(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(UserWarning, match="pip install matplotlib"):
        write_results(findings(fitted()), tmp_path, "caf\udce9.csv", {})
    suffixes = sorted(file.suffix for file in tmp_path.iterdir())
    assert suffixes == [".csv", ".csv", ".graphml", ".html", ".json", ".safetensors", ".safetensors"]
    assert "against down" in Page(tmp_path / "report.html").texts
    assert json.loads((tmp_path / "settings.json").read_bytes())["table"] == "caf\udce9.csv"


def test_the_papers_recipe_is_written_without_confidence(tmp_path):
    graph = DiffusionGraph.paper(steps=1, n_anchors=2, n_trajectories=8, levels=(1, 2), random_state=0)
    write_results(findings(graph.fit(datasets.three_variables(12)[0])), tmp_path, "table.csv", {})
    assert (tmp_path / "edges.csv").read_text().splitlines()[1].split(",")[5] == ""
    assert "confidence" not in (tmp_path / "graph.graphml").read_text()
    assert "fdr" not in Page(tmp_path / "report.html").texts


def test_two_unlinked_columns_get_only_the_graph_picture(tmp_path):
    write_pictures(with_edges(np.zeros((2, 2), dtype=bool)), tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["graph.png"]
