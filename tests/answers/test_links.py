import pickle

import numpy as np
import pandas as pd
import pytest

import diffgraph_fast as dg
from benchmarks import awkward, families
from benchmarks.answers import regimes, v_shapes
from diffgraph_fast.answers import links, regressions
from diffgraph_fast.answers.stability import half_of
from diffgraph_fast.prepare.covariates import Covariates
from diffgraph_fast.prepare.marginals import normal_scores
from tests.fitted import NAMES, fitted
from tests.scores import scores_of
from tests.test_estimator import quick


def evidence(X, truth):
    return links.RowEvidence.of(scores_of(X), np.argwhere(np.triu(truth)), False, True)


def partial_correlations(covariance):
    precision = np.linalg.inv(covariance)
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def test_a_narrow_tables_weights_are_its_partial_correlations():
    X, truth = families.grid(500, 0)
    expected = partial_correlations(np.cov(normal_scores(X).T))[np.triu(truth)]
    np.testing.assert_allclose(evidence(X, truth).weights, expected, atol=1e-4)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("whole", [True, False])
def test_weights_are_unbiased_and_their_intervals_cover(whole, gaps, monkeypatch):
    monkeypatch.setattr(regressions, "FULL_PRECISION", 500 * whole)
    true = partial_correlations(0.8 ** np.abs(np.arange(20) - np.arange(20)[:, None])).diagonal(1)
    errors, covered = [], []
    for seed in range(300, 320):
        (X, truth), rng = dg.datasets.copula(1000, seed=seed), np.random.default_rng([seed, 1])
        found = evidence(awkward.scattered(X, rng, gaps), truth)
        errors.append(found.weights - true)
        covered.append(np.abs(np.arctanh(found.weights) - np.arctanh(true)) < 1.96 * found.errors)
    assert abs(np.mean(errors)) < 0.015 and 0.9 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("kind", [None, *families.DISCRETISERS])
def test_linear_links_seldom_seem_to_turn(kind):
    found = []
    for seed in range(5):
        X, truth = dg.datasets.copula(2000, seed=seed)
        found.append(evidence(families.DISCRETISERS[kind](normal_scores(X)) if kind else X, truth))
    assert np.mean([each.changes_sign for each in found]) <= 0.03
    assert kind or np.mean([each.is_curved for each in found]) <= 0.05


@pytest.mark.parametrize("draw", [v_shapes, dg.datasets.butterfly, families.non_monotone])
def test_links_that_turn_are_seen_to(draw):
    assert evidence(*draw(600, seed=1)).changes_sign.mean() >= 0.9


def test_weights_come_as_a_matrix_a_frame_and_attributes():
    graph = pickle.loads(pickle.dumps(fitted()))
    frame = graph.to_frame().set_index("source")
    assert graph.weights_[1, 0] == frame.weight["up"] == pytest.approx(0.8, abs=0.05)
    assert frame.weight_low["down"] < -0.6 < frame.weight_high["down"]
    assert np.array_equal(graph.weights_ != 0, graph.adjacency_)
    assert all(len(edge) == 6 and edge.weight == frame.weight[edge.source] for edge in graph.edges_)
    assert "weight" not in graph.to_networkx().edges["up", "with up"]


def test_nodes():
    nodes = fitted().nodes()
    assert [node.name for node in nodes] == list(NAMES) and nodes[-1] == ("alone", 0, 0, None)
    assert [node.community for node in nodes[:6]] == [0, 0, 1, 1, 2, 2]
    assert nodes[2].strength == -fitted().weights_[2, 3]


def test_a_notebook_gets_a_summary_with_names_as_text():
    graph = fitted(["<b>"])
    page = graph._repr_mimebundle_()["text/html"]
    assert page == graph._repr_html_() and "3 edges among 7 columns" in page and "<td>&lt;b&gt;</td>" in page
    assert "edges among" not in dg.DiffusionGraph()._repr_mimebundle_()["text/html"]


def test_local_values_of_new_rows_in_their_own_units():
    old, new = (awkward.framed(v_shapes(800, seed)[0][:, :4] * [1000, 1, 1, 1] + 50) for seed in (0, 1))
    old["v3"] = old.v2 + np.random.default_rng(2).standard_normal(800)
    graph = quick().fit(old)
    new.loc[0, "v0"] = np.nan
    values = pd.DataFrame(
        graph.edge_values(new[::-1].iloc[:, ::-1])[::-1], columns=[edge.source for edge in graph.edges_]
    )
    assert np.mean(np.sign(values.v0) == np.sign(new.v0 - 50)) > 0.9
    assert values.isna().sum().to_dict() == {"v0": 1, "v2": 0}
    assert values.v2.mean() == pytest.approx(graph.weights_[2, 3], abs=0.03)
    np.testing.assert_allclose(graph.edge_values(new[5:6].to_numpy())[0], values.loc[5], rtol=1e-5)
    with pytest.raises(ValueError, match="lacks the columns 'v1'"):
        graph.edge_values(new.drop(columns="v1"))


def test_the_closed_form_is_the_models_jacobian():
    X, on = regimes(0, "a third column")
    graph = quick(model="auto", steps=60).fit(X)
    kept = graph._result
    assert kept.model.mlp is not None
    exact = dg.hessian_at(
        kept.model, kept.prepared.data[:50] * float(kept.model.schedule.mu[6]), 6, sampler="autograd"
    )
    i, j = np.argsort(kept.prepared.node_of)[:2]
    np.testing.assert_allclose(graph.edge_hessian(0, 1)[:50, 2], exact[:, i, j], atol=1e-3)
    values = graph.edge_values(X)[:, [edge[:2] for edge in graph.edges_].index((0, 1))]
    assert values[on].mean() > 2 * values[~on].mean()


@pytest.mark.parametrize("remedy", ["adjust", "time_series"])
def test_local_values_follow_a_remedy(remedy):
    X, rng = v_shapes(700, 3)[0][:, :4], np.random.default_rng(0)
    if remedy == "adjust":
        table = awkward.batches(X, rng, shift=2)
        graph, rows = quick(adjust="batch").fit(table[:600]), slice(600, None)
    else:
        table = awkward.framed(awkward.in_time(X, rng))
        graph, rows = quick(time_series=True).fit(table), slice(None)
    values = graph.edge_values(table[rows])[:, [edge.source for edge in graph.edges_].index("v0")]
    assert np.mean(np.sign(values) == np.sign(X[rows, 0])) > 0.85


def test_stability_tells_sure_edges_from_rivals():
    rng = np.random.default_rng(4)
    X = rng.standard_normal((600, 6))
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    X[:, 2] += 0.25 * (X[:, 0] + X[:, 1])
    graph = quick().fit(X)
    shares = graph.stability(20)
    assert shares[0, 1] == shares[1, 0] == 1 and shares[3:].max() <= 0.2
    assert shares[0, 2] + shares[1, 2] == pytest.approx(1, abs=0.11) and min(shares[0, 2], shares[1, 2]) > 0
    assert np.array_equal(shares, graph.stability(20))
    with pytest.raises(ValueError, match="selection='auto'"):
        graph.reselect("kmeans").stability()


def test_a_half_keeps_subjects_and_stretches_whole():
    rng, plain = np.random.default_rng(0), Covariates.none(200)
    half = half_of(200, plain._replace(groups=np.arange(200) % 20), rng)
    assert sorted(np.bincount(half % 20, minlength=20)) == [0] * 10 + [10] * 10
    half = half_of(200, plain._replace(in_time_order=True), rng)
    assert len(half) == 100 and (np.diff(half) > 0).all() and (np.diff(half) > 1).sum() <= 5


def test_the_big_five_are_five_communities(data_folder):
    table = dg.tables.read_table(data_folder / "bfi.csv", exclude=["gender", "education", "age"], gaps="keep")
    graph = dg.DiffusionGraph(missing="use", random_state=0).fit(table)
    assert graph.n_samples_ == 2800
    assert len({(node.name[0], node.community) for node in graph.nodes()}) == 5
    assert len({node.community for node in graph.nodes()}) == 5
    assert all(edge.sign for edge in graph.edges_[:30])
