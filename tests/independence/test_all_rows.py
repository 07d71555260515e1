"""Tables so long that the search takes a sample. The sample is made small, so that the tests are quick."""

import numpy as np
import pytest

import diffgraph_fast as dg
from benchmarks.families import wide_tree
from diffgraph_fast.answers.summary import sample_note

ROWS = 40_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr("diffgraph_fast.prepare.prepared._MAX_TESTED_ROWS", 3000)


def gaussian(seed):
    """A chain 0-1-2 whose ends have a weak link, and a weak link 3-4."""
    precision = np.eye(6)
    for i, j, weight in ((0, 1, 0.5), (1, 2, 0.5), (0, 2, -0.04), (3, 4, 0.04)):
        precision[i, j] = precision[j, i] = -weight
    rng = np.random.default_rng(seed)
    return rng.multivariate_normal(np.zeros(6), np.linalg.inv(precision), ROWS), precision


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("seed", [0, 1])
def test_weak_links_are_found_and_weighed_from_all_rows(seed, gaps, tmp_path):
    X, precision = gaussian(seed)
    observed = np.where(np.random.default_rng(9).random(X.shape) < gaps, np.nan, X)
    graph = dg.DiffusionGraph("pairwise", missing="use", random_state=0).fit(observed)
    assert (graph.adjacency_ == (precision != np.eye(6))).all()
    found = np.linalg.inv(np.corrcoef(X.T))
    partial = -found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    assert np.abs(graph.weights_ - partial)[graph.adjacency_].max() < (0.008 if gaps else 0.001)
    assert all(edge.weight_high - edge.weight_low < 0.026 for edge in graph.edges_)
    assert "all 40,000 rows" in sample_note(graph) and "sample of 3,000" in sample_note(graph)
    graph.save(tmp_path / "graph")
    np.testing.assert_array_equal(dg.load_graph(tmp_path / "graph").reselect().weights_, graph.weights_)


def test_a_nonlinear_tree_gains_no_edge():
    X, truth = wide_tree(ROWS, 0, 10)
    assert (dg.DiffusionGraph("pairwise", random_state=0).fit(X).adjacency_ == truth).all()
