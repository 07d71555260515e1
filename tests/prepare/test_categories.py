"""Categories as nodes, against graphs that are known by construction."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2_contingency
from scipy.stats.contingency import association

import diffgraph_fast as dg
from benchmarks.networks import average_precision, fitted, independent_categories, mixed_tree, published
from diffgraph_fast.independence.basis import Basis
from diffgraph_fast.independence.gcm import run_tests
from diffgraph_fast.prepare.scores import Scores

pytestmark = pytest.mark.filterwarnings("ignore::diffgraph_fast.DataWarning")
EDGES = {("colour", "mean"), ("colour", "spread"), ("colour", "shade"), ("mean", "next")}


def table_of(rows=800, seed=0, turn=0):
    """`colour` shifts one column, spreads another, and decides a second category."""
    rng = np.random.default_rng(seed)
    colour, noise = rng.integers(5, size=rows), rng.standard_normal((4, rows))
    shade = np.where(rng.random(rows) < 0.6, (colour % 3 + turn) % 3, rng.integers(3, size=rows))
    mean = np.array([1.5, -1.5, 0.0, 2.5, -0.7])[colour] + noise[0]
    return pd.DataFrame(
        {
            "colour": np.array(["red", "green", "blue", "teal", "pink"])[colour],
            "mean": mean,
            "spread": np.array([0.3, 2.0, 0.6, 1.0, 3.0])[colour] * noise[1],
            "shade": np.array(["dark", "light", "matt"])[shade],
            "next": 0.5 * mean + noise[2],
            "alone": noise[3],
        }
    )


def ends(graph):
    return {edge[:2] for edge in graph.edges_}


@pytest.fixture(scope="module")
def graph():
    return fitted(table_of())


def test_text_columns_are_nodes_whose_edges_have_a_strength_and_no_sign(graph):
    assert ends(graph) == EDGES and graph.stats_.mean.shape[1:] == (6, 6)
    assert sorted(graph.categories_["shade"]) == ["dark", "light", "matt"]
    for edge in graph.edges_:
        assert (edge.categorical, edge.sign) == ((True, 0) if "colour" in edge else (False, 1))
        assert 0 < edge.weight_low < edge.weight < edge.weight_high < 1
    assert graph.to_frame()["categorical"].sum() == 3


def test_a_strength_is_cramers_v_where_one_end_has_two_levels():
    table = table_of(4000)[["colour", "shade"]].replace({"matt": "dark"})
    (edge,) = fitted(table).edges_
    assert edge.weight == pytest.approx(association(pd.crosstab(table["colour"], table["shade"])), abs=0.005)


def test_two_independent_categories_get_pearsons_p_value():
    codes = np.random.default_rng(3).integers([[4], [6]], size=(2, 500))
    scores = Scores(codes.astype(np.float32), np.ones(2, dtype=bool), None, np.array([4, 6]))
    expected = chi2_contingency(pd.crosstab(*codes))
    assert run_tests(Basis(scores), [((0, 1), ())])[0].p_value == pytest.approx(expected.pvalue, abs=0.01)


def test_the_names_and_order_of_levels_and_columns_do_not_matter(graph):
    table = table_of().replace({"red": "z", "pink": "a", "dark": "zz"})
    table["colour"] = pd.Categorical(table["colour"], ["teal", "z", "a", "green", "blue"])
    assert np.array_equal(fitted(table).scores_, graph.scores_)
    assert np.allclose(fitted(table.iloc[:, ::-1]).scores_[::-1, ::-1], graph.scores_, atol=1e-3)


def test_codes_get_a_note_and_are_categories_once_named(graph):
    table = table_of()
    table["colour"] = table["colour"].map({"blue": 1, "red": 2, "green": 3, "teal": 4, "pink": 5})
    table["shade"] = pd.factorize(table["shade"])[0]
    with pytest.warns(dg.DataWarning, match=r"unordered codes.*categorical=\['colour'"):
        dg.DiffusionGraph(random_state=0).fit(table)
    for X, names in ((table, ["colour", "shade"]), (table.to_numpy(), [0, 3])):
        assert np.array_equal(
            dg.DiffusionGraph(categorical=names, random_state=0).fit(X).scores_, graph.scores_
        )


def test_ordered_categories_and_ratings_keep_their_sign():
    table = table_of()[["mean", "next"]]
    table["size"] = pd.qcut(table.pop("mean"), 4, labels=["small", "medium", "large", "huge"])
    table["answer"] = pd.qcut(-table["next"], 3, labels=["Disagree", "Neutral", "Agree"]).astype(str)
    graph = fitted(table.drop(columns="next"))
    assert not graph.categories_ and [edge.sign for edge in graph.edges_] == [-1]


def test_identifiers_and_copies_are_left_out_and_rare_levels_pooled():
    table = table_of().assign(name=[f"person {k}" for k in range(800)])
    table.loc[:3, "shade"] = ["odd", "odder", "odd", "oddest"]
    table["hue"] = table["colour"].str.upper()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph = dg.DiffusionGraph(random_state=0).fit(table)
    notes = " ".join(str(each.message) for each in caught)
    assert "left out 'name'" in notes and "left out 'hue'" in notes and "rare levels of 'shade'" in notes
    assert "'colour' is linked to 3 of the 5 other columns, and may be a true hub" in notes
    assert ends(graph) == EDGES and graph.categories_["shade"][-1] == "(other)"
    assert np.isfinite(graph.edge_values(table.replace({"odd": "new"}))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": ["absent"]}, "no column 'absent'"),
        ({"categorical": "mean"}, "cannot be a category"),
        ({"categorical": ["colour"], "adjust": ["colour"]}, "conditioned on"),
        ({"categorical": ["colour"], "time_series": True}, "does not combine"),
    ],
)
def test_what_cannot_be_a_category_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dg.DiffusionGraph(**options).fit(table_of())


def test_numbers_with_a_stray_word_do_not_become_a_category():
    table = table_of().astype({"alone": object})
    table.loc[5, "alone"] = "unknown"
    with pytest.raises(ValueError, match="'alone' is not numeric"):
        dg.DiffusionGraph().fit(table)


@pytest.mark.parametrize("option", ["adjust", "group"])
def test_gaps_and_adjustments(option):
    table, rng = table_of(1500), np.random.default_rng(1)
    site = rng.integers(6, size=len(table))
    table[["next", "alone"]] += rng.normal(size=6)[site, None]
    table = table.mask(rng.random(table.shape) < 0.1).assign(site=np.char.add("site ", site.astype(str)))
    graph = dg.DiffusionGraph(missing="use", random_state=0, **{option: "site"}).fit(table)
    assert ends(graph) == EDGES and graph.edge_values(table[:50]).shape == (50, 4)


def test_comparing_groups(graph):
    assert dg.compare(graph, fitted(table_of(seed=1))) == []
    (difference,) = dg.compare(graph, fitted(table_of(seed=2, turn=1)))
    assert difference[:2] == ("colour", "shade") and difference.q_value < 1e-10


def test_saving_stability_and_pictures(graph, tmp_path):
    graph.save(tmp_path / "graph.safetensors")
    again = dg.load_graph(tmp_path / "graph.safetensors")
    assert again.to_frame().equals(graph.to_frame()) and again.categories_ == graph.categories_
    assert np.array_equal(again.edge_values(table_of(20)), graph.edge_values(table_of(20)))
    assert np.array_equal(again.stability(4) == 1, graph.adjacency_)
    assert again.model_(torch.zeros(2, 6 + 3 + 1), torch.tensor([3, 3])).isfinite().all()
    for other, drawn in (("mean", "lines"), ("shade", "images")):
        ax = dg.plots.plot_edge(again, "colour", other)
        assert [label.get_text() for label in ax.get_xticklabels()] == graph.categories_["colour"]
        assert len(getattr(ax, drawn))


@pytest.mark.parametrize("dim", [20, 70])
def test_mixed_trees(dim):
    table, truth = mixed_tree(1000, dim, 7)
    assert (fitted(table).adjacency_ != truth).sum() / 2 <= 0.02 * dim


def test_independent_categories_have_no_edges():
    assert sum(len(fitted(independent_categories(300, 8, seed)[0]).edges_) for seed in range(4)) == 0


def test_a_published_network(data_folder):
    table, truth = published("child")
    graph = fitted(table)
    assert not (graph.adjacency_ & ~truth).any() and (truth & ~graph.adjacency_).sum() / 2 <= 4
    assert average_precision(graph.scores_, truth) > 0.95
