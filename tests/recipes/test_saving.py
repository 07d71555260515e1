import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import issparse

import diffgraph_fast as dg
from tests.release import answers
from tests.test_estimator import quick, small_table

fitted = functools.cache(answers.fitted)


def reloaded(graph, folder):
    graph.save(folder / "graph.safetensors")
    return dg.load_graph(folder / "graph.safetensors")


@pytest.mark.parametrize("name", answers.CASES)
def test_a_loaded_graph_gives_the_same_answers(name, tmp_path, monkeypatch):
    graph = fitted(name)
    for function in ("load", "loads"):
        monkeypatch.setattr(pickle, function, None)
    loaded = reloaded(reloaded(graph, tmp_path), tmp_path)
    assert answers.answers(name, loaded) == answers.answers(name, graph)
    assert loaded.get_params() == graph.get_params() and loaded.to_frame().equals(graph.to_frame())
    assert vars(loaded).keys() == vars(graph).keys()
    for attribute in ("adjacency_", "scores_", "weights_", "untested_"):
        ours, theirs = getattr(loaded, attribute), getattr(graph, attribute)
        assert (issparse(ours), ours.dtype) == (issparse(theirs), theirs.dtype) and not (ours != theirs).sum()
    assert loaded.reselect().edges_ == graph.edges_
    if not loaded.constant_columns_:
        assert not dg.compare(loaded, graph)


def test_pictures_and_another_rule_after_loading(tmp_path):
    graph = reloaded(quick().fit(small_table()), tmp_path)
    assert "spreads" in [text.get_text() for text in dg.plots.plot_graph(graph).texts]
    assert graph.reselect("kmeans").adjacency_[0, 1] and graph.edges_[0].confidence > 0.99


def test_awkward_names_labels_and_parameters_survive(tmp_path):
    table = small_table(200).set_axis(["a.b", "<b>\n", "\udc80", "\U0001f600"], axis=1)
    table["site"] = np.array(["north", "s\u00fcd", "x" * 40, "east"])[np.arange(200) % 4]
    table.index = pd.Index([f"patient {row}" for row in range(200)], name="who")
    graph = quick(
        adjust=np.array(["site"]),
        levels=range(2, 4),
        n_anchors=np.int64(8),
        random_state=np.random.RandomState(0),
        device="cpu",
    ).fit(table)
    loaded = reloaded(graph, tmp_path)
    assert list(loaded.feature_names_in_) == list(table.columns[:4]) and loaded.edges_ == graph.edges_
    assert np.array_equal(loaded.edge_values(table[:9]), graph.edge_values(table[:9]))
    assert (loaded.levels, loaded.random_state, loaded.device) == ([2, 3], graph.seed_, None)
    stored = (tmp_path / "graph.safetensors").read_bytes()
    assert "north".encode("utf-32-le") in stored and "patient".encode("utf-32-le") not in stored


def test_a_graph_with_no_edges(tmp_path):
    graph = reloaded(quick().fit(np.random.default_rng(5).standard_normal((100, 3))), tmp_path)
    assert (
        not graph.edges_ and not graph.adjacency_.any() and graph.edge_values(np.ones((2, 3))).shape == (2, 0)
    )


def test_wrong_files_and_unfitted_graphs_are_refused(tmp_path):
    graph, path = fitted("no tests"), tmp_path / "file"
    with pytest.raises(ValueError, match="not fitted"):
        quick().save(path)
    graph.model_.save(path)
    with pytest.raises(ValueError, match="holds model data, not graph data"):
        dg.load_graph(path)
    graph.save(path)
    whole = path.read_bytes()
    for content, message in (
        (whole[:-9], "truncated"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "damaged"),
        (pickle.dumps(graph), "not a safetensors"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            dg.load_graph(path)
