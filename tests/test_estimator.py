import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.metrics import average_precision_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import diffgraph_fast as dg
from benchmarks.families import FAMILIES
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.prepare.marginals import normal_scores

NAMES = ["cause", "falls", "spreads", "alone"]


def quick(**options):
    return dg.DiffusionGraph(
        **{"model": "pairwise", "levels": [2, 9], "n_anchors": 32, "random_state": 0, **options}
    )


def small_table(rows=600):
    X = np.random.default_rng(3).standard_normal((rows, 4))
    X[:, 1] -= X[:, 0]
    X[:, 2] *= X[:, 0]
    return pd.DataFrame(X, columns=NAMES)


@pytest.fixture(scope="module")
def fitted():
    return dg.DiffusionGraph(random_state=0).fit(small_table())


@pytest.mark.parametrize(
    ("family", "rows", "allowed"),
    [
        ("butterfly", 200, 1),
        ("copula", 200, 1),
        ("weak_chain", 1000, 2),
        ("three_way", 1000, 2),
        ("parity", 1000, 2),
    ],
)
def test_the_default_finds_the_graph(family, rows, allowed):
    X, truth = FAMILIES[family](rows, seed=501)
    graph = dg.DiffusionGraph(random_state=0).fit(X)
    assert hamming_distance(truth, graph.adjacency_) <= allowed
    pairs = np.triu_indices(20, 1)
    assert average_precision_score(truth[pairs], graph.scores_[pairs]) > 0.95


def test_edges_say_what_kind_they_are(fitted):
    edges = {edge.target: edge for edge in fitted.edges_}
    assert {edge[:2] for edge in fitted.edges_} == {("cause", "falls"), ("cause", "spreads")}
    assert (edges["falls"].sign, edges["spreads"].sign) == (-1, 0)
    assert edges["falls"].nonlinearity < 0.2 and edges["spreads"].nonlinearity > 0.8
    assert edges["falls"].confidence > 0.999
    assert edges["spreads"].score == fitted.scores_[0, 2] == fitted.scores_[2, 0]
    exported = fitted.to_networkx()
    assert list(exported) == NAMES and exported.edges["falls", "cause"]["sign"] == -1


def test_the_model_and_statistics_are_in_the_tables_order(fitted):
    anchors = normal_scores(small_table().to_numpy())[:200]
    again = dg.hessian_stats(fitted.model_, anchors, levels=[fitted.stats_.levels[3]])
    np.testing.assert_allclose(again.mean_abs[0], fitted.stats_.mean_abs[3], atol=0.1, rtol=0.3)


def test_an_edges_hessian_changes_sign_with_the_quadrant(fitted):
    cause, spreads, hessian = fitted.edge_hessian("cause", 2).T
    assert np.mean(np.sign(hessian) == np.sign(cause * spreads)) > 0.8
    with pytest.raises(ValueError, match="no column named 'effect'"):
        fitted.edge_hessian("cause", "effect")


def test_selecting_again_does_not_refit(monkeypatch):
    graph = quick().fit(dg.datasets.gaussian_pairs(100, rho=0.3, seed=8)[0])
    monkeypatch.setattr("diffgraph_fast.recipes.fitting.trained", None)
    strict, loose = (copy.copy(graph).reselect(fdr=fdr) for fdr in (0.001, 0.4))
    assert (strict.adjacency_ <= loose.adjacency_).all() and len(strict.edges_) < len(loose.edges_)
    assert min(edge.confidence for edge in loose.edges_) >= 0.6
    assert np.array_equal(graph.reselect("kmeans").adjacency_, dg.select_graph(graph.stats_, "kmeans"))
    assert not graph.reselect("threshold", level=2, threshold=50).edges_
    assert graph.reselect("auto").get_params()["threshold"] is None


def test_the_papers_recipe():
    recipe = dg.DiffusionGraph.paper().get_params()
    assert (recipe["model"], recipe["sampler"], recipe["selection"]) == ("paper", "ddpm", "kmeans")
    assert (recipe["n_anchors"], recipe["n_trajectories"], recipe["variance_reduction"]) == (128, 5000, False)
    assert recipe["levels"] == tuple(range(1, 31))
    X, truth = dg.datasets.gaussian_pairs(2000, 4)
    graph = dg.DiffusionGraph.paper(steps=400, n_anchors=4, levels=[20], random_state=0).fit(X)
    assert np.array_equal(graph.adjacency_, truth)
    assert graph.edges_[0].confidence is None
    with pytest.raises(ValueError, match="no tests were run"):
        graph.reselect("auto")


def test_scikit_learns_checks():
    check_estimator(dg.DiffusionGraph(steps=2, levels=[2], n_anchors=4), on_skip=None)


def test_pipelines_names_and_repr():
    table = small_table()
    table.iloc[5, 1] = np.nan
    pipeline = make_pipeline(SimpleImputer().set_output(transform="pandas"), quick()).fit(table)
    assert list(pipeline[-1].feature_names_in_) == NAMES
    assert list(quick().fit(pl.DataFrame(small_table().to_dict("list"))).to_networkx()) == NAMES
    assert repr(dg.DiffusionGraph(fdr=0.1)) == "DiffusionGraph(fdr=0.1)"
    with pytest.raises(NotFittedError):
        quick().to_networkx()


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    first = quick(model="mlp", steps=5, checkpoint=tmp_path).fit(small_table())
    (tmp_path / "level-9.safetensors").unlink()
    second = quick(model="mlp", steps=5, checkpoint=tmp_path).fit(small_table())
    assert np.array_equal(first.scores_, second.scores_)


def test_a_resumed_fit_does_not_fit_the_energy_or_impute_again(tmp_path, monkeypatch):
    table = small_table().mask(np.random.default_rng(0).random((600, 4)) < 0.1)
    first = quick(missing="use", checkpoint=tmp_path).fit(table)
    (tmp_path / "level-9.safetensors").unlink()
    monkeypatch.setattr("diffgraph_fast.training.fit._trained", None)
    assert np.array_equal(first.scores_, quick(missing="use", checkpoint=tmp_path).fit(table).scores_)
    with pytest.raises(ValueError, match="differs in its data"):
        quick(missing="use", checkpoint=tmp_path).fit(table[1:])


@pytest.mark.parametrize(
    "options",
    [
        {"fdr": 0},
        {"selection": "best"},
        {"marginals": "ranks"},
        {"missing": "fill"},
        {"n_anchors": 0},
        {"sampler": "heun"},
        {"backend": "fast"},
        {"threshold": 0.1},
    ],
)
def test_bad_settings_are_refused_before_training(options, monkeypatch):
    monkeypatch.setattr("diffgraph_fast.recipes.fitting.trained", None)
    with pytest.raises(ValueError, match=next(iter(options))):
        quick(**options).fit(small_table())
