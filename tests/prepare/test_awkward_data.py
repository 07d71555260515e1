"""Data on which users of other tools report failures."""

import numpy as np
import pandas as pd
import pytest

import diffgraph_fast as dg
from benchmarks.families import DISCRETISERS
from diffgraph_fast.metrics import hamming_distance
from tests.test_estimator import quick, small_table

CHAIN, TRUTH = dg.datasets.copula(400, 6, seed=11)


def test_constant_columns_are_isolated():
    table = small_table()
    table.insert(1, "fixed", 7.0)
    graph = quick().fit(table)
    assert graph.constant_columns_ == ["fixed"]
    assert graph.to_networkx().degree["fixed"] == 0 and len(graph.edges_) == 2
    assert np.isfinite(graph.scores_).all()
    assert not quick().fit(table[["fixed", "cause"]]).edges_


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda table: table["falls"], "'falls' and 'extra' are duplicates"),
        (lambda table: np.exp(-table["falls"]), "'falls' and 'extra' are duplicates"),
        (
            lambda table: 1e6 + table["cause"] - 300 * table["alone"],
            "'extra' is collinear with 'cause', 'alone' ",
        ),
    ],
)
def test_redundant_columns_are_named(extra, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(small_table().assign(extra=extra))


def test_missing_values_are_named_or_dropped():
    table = small_table()
    table.loc[[3, 8], "spreads"] = np.nan
    with pytest.raises(ValueError, match=r"NaN, in columns 'spreads'.*missing='drop'.*2 rows"):
        quick().fit(table)
    graph = quick(missing="drop").fit(table)
    assert graph.n_samples_ == 598
    assert np.array_equal(graph.scores_, quick().fit(table.dropna()).scores_)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (small_table().replace(small_table().iloc[0, 3], np.inf), "infinity, in columns 'alone'"),
        (CHAIN[:9], "too few complete rows"),
        (CHAIN[:, :1], "minimum of 2"),
        (np.ones((20, 3)), "every column"),
        (small_table().assign(city=["0150", "Oslo"] * 300), "'city' is not numeric"),
        (small_table().assign(day=pd.date_range("2020", periods=600)), "'day' is not numeric"),
        (small_table().assign(flag=pd.array([True, None] * 300)), "NaN, in columns 'flag'"),
    ],
)
def test_unusable_tables(X, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(X)


@pytest.mark.parametrize("columns", [[0, 2], [0, 3]])
def test_two_columns(columns):
    assert len(quick().fit(small_table().iloc[:, columns]).edges_) == (columns == [0, 2])


def test_more_columns_than_rows():
    X = np.random.default_rng(0).standard_normal((31, 200))
    X[:, 7] = X[:, 150] + 0.2 * X[:, 7]
    assert [edge[:2] for edge in quick(n_anchors=8).fit(X).edges_] == [(7, 150)]


def test_scale_and_column_order_change_nothing():
    order = [4, 0, 5, 2, 1, 3]
    graph, changed = quick().fit(CHAIN), quick().fit((CHAIN * np.geomspace(1e-8, 1e8, 6))[:, order])
    assert np.array_equal(graph.adjacency_, TRUTH)
    assert np.array_equal(changed.adjacency_, TRUTH[np.ix_(order, order)])
    np.testing.assert_allclose(changed.scores_, graph.scores_[np.ix_(order, order)], atol=1e-6)


def test_gross_outliers():
    X = CHAIN.copy()
    X[0], X[1, 2], X[2, [0, 5]] = 1e12, -1e9, 9999
    assert np.array_equal(quick().fit(X).adjacency_, TRUTH)


@pytest.mark.parametrize("discretise", DISCRETISERS.values(), ids=DISCRETISERS)
def test_discrete_columns(discretise):
    independent = np.random.default_rng(21).standard_normal((300, 20))
    assert not quick().fit(discretise(independent)).edges_
    X, truth = dg.datasets.gaussian_pairs(1000, 8, seed=21)
    graph = quick().fit(discretise(X))
    # One graph in twenty has a false edge, as fdr = 0.05 allows.
    assert graph.adjacency_[truth].all() and hamming_distance(truth, graph.adjacency_) <= 1


def read(folder, table, edges):
    X = pd.read_csv(folder / table).select_dtypes("number")
    return X, {frozenset(pair) for pair in pd.read_csv(folder / edges).to_numpy()}


def test_stock_returns(data_folder):
    X, competitors = read(data_folder, "industrials_returns_2019.csv", "industrials_competitors.csv")
    graph = dg.DiffusionGraph(random_state=0).fit(X)
    rows, columns = np.triu_indices(28, 1)
    strongest = np.argsort(-graph.scores_[rows, columns])[:15]
    assert sum(frozenset(X.columns[[rows[k], columns[k]]]) in competitors for k in strongest) >= 6
    shorter = dg.DiffusionGraph(random_state=0).fit(X[1:])
    assert hamming_distance(graph.adjacency_, shorter.adjacency_) <= 3
    assert {edge[:2] for edge in graph.edges_ if edge.confidence > 0.99} <= {
        edge[:2] for edge in shorter.edges_
    }


def test_sachs_proteins(data_folder):
    X, consensus = read(data_folder, "sachs_observational.csv", "sachs_edges.csv")
    found = {frozenset(edge[:2]) for edge in dg.DiffusionGraph(random_state=0).fit(X).edges_}
    assert len(found & consensus) >= 7 and len(found - consensus) <= 2


@pytest.mark.parametrize("rows", [200, 1000])
def test_balanced_binary_columns_are_not_linked(rows):
    X = np.random.default_rng(rows).permuted(np.tile(np.arange(rows)[:, None] % 2, 10), axis=0)
    assert not dg.DiffusionGraph(random_state=0, n_anchors=8).fit(X).edges_
