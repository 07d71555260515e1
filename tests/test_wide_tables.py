"""The default fit where it lists pairs, and where its results are sparse."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import diffgraph_fast as dg
from benchmarks.families import sparse_counts, wide_tree
from diffgraph_fast.cli import main
from diffgraph_fast.numerics import widths
from diffgraph_fast.recipes import fitting

X, TRUTH = wide_tree(500, 11, 130)


@pytest.fixture
def sparse_from_100(monkeypatch):
    for module in (widths, fitting):
        monkeypatch.setattr(module, "DENSE", 100)


def fitted(table):
    return dg.DiffusionGraph(random_state=0, n_anchors=32).fit(table)


def test_listed_pairs_still_give_whole_matrices():
    graph = fitted(X)
    assert isinstance(graph.adjacency_, np.ndarray) and graph.scores_.shape == (130, 130)
    assert isinstance(graph.stats_, dg.HessianStats) and graph.stats_.mean.shape == (10, 130, 130)
    assert (graph.stats_.mean.diagonal(dim1=1, dim2=2) < -0.5).all()
    assert dg.metrics.hamming_distance(TRUTH, graph.adjacency_) <= 1
    assert dg.metrics.true_positive_rate(TRUTH, graph.reselect("kmeans").adjacency_) > 0.9


def test_sparse_results(sparse_from_100):
    graph = pickle.loads(pickle.dumps(fitted(np.column_stack([X, np.ones(500)]))))
    assert isinstance(graph.adjacency_, csr_array) and isinstance(graph.scores_, csr_array)
    assert isinstance(graph.stats_, dg.PairStats) and graph.constant_columns_ == [130]
    assert dg.metrics.hamming_distance(TRUTH, graph.adjacency_[:130, :130]) <= 1
    correlations = np.corrcoef(X.T)
    monotone = [edge for edge in graph.edges_ if abs(correlations[edge[:2]]) > 0.5]
    assert np.mean([edge.sign == np.sign(correlations[edge[:2]]) for edge in monotone]) > 0.8
    assert np.sign(graph.edge_hessian(*monotone[0][:2])[:, 2].mean()) == np.sign(
        correlations[monotone[0][:2]]
    )
    assert graph.to_networkx().number_of_edges() == graph.adjacency_.nnz // 2
    assert isinstance(graph.reselect("threshold", level=2, threshold=0.3).adjacency_, csr_array)

    order = np.random.default_rng(0).permutation(130)
    assert abs(fitted(X[:, order]).scores_ - fitted(X).scores_[order][:, order]).max() < 1e-4


def test_the_command_writes_everything_from_sparse_results(sparse_from_100, tmp_path):
    pd.DataFrame(X).add_prefix("gene").to_csv(tmp_path / "wide.csv", index=False)
    assert main(["fit", str(tmp_path / "wide.csv"), "--seed=0", f"--out={tmp_path / 'out'}"]) == 0
    assert abs(len(pd.read_csv(tmp_path / "out" / "edges.csv")) - 129) <= 1
    assert isinstance(dg.load_stats(tmp_path / "out" / "stats.safetensors"), dg.PairStats)
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 4


def test_sparse_counts_that_match_by_chance_are_no_duplicates():
    counts, truth = sparse_counts(100, 0, 600)
    counts[:, -2:] = 0
    counts[7, -2:] = 1, 3
    assert dg.metrics.hamming_distance(truth, fitted(counts).adjacency_) <= 1
