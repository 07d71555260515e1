"""Required and forbidden edges, and the ranking of all pairs."""

import numpy as np
import pandas as pd
import pytest

import diffgraph_fast as dg
from benchmarks.networks import average_precision, fitted, published


def chain(rows=600):
    noise = np.random.default_rng(0).standard_normal((rows, 5))
    return pd.DataFrame(np.column_stack([noise[:, :4].cumsum(axis=1), noise[:, 4]]), columns=list("abcde"))


@pytest.mark.parametrize("selection", ["auto", "kmeans"])
def test_known_pairs_are_respected_marked_and_saved(selection, tmp_path, recwarn):
    known = {"required": [("e", "a")], "forbidden": np.array([[2, 3]])}
    graph = dg.DiffusionGraph(selection=selection, random_state=0, **known).fit(chain())
    assert graph.adjacency_[0, 4] and graph.adjacency_[1, 2] and not graph.adjacency_[2, 3]
    graph.save(tmp_path / "graph.safetensors")
    for each in (graph, dg.load_graph(tmp_path / "graph.safetensors").reselect()):
        assert [edge[:2] for edge in each.edges_ if edge.required] == [("a", "e")]
        assert each.to_networkx().edges["a", "e"]["required"] and not each.adjacency_[2, 3]
    if selection == "auto":
        assert graph.stability(3)[0, 4] == 1 and graph.scores_[2, 3] == 0
        assert "forbidden link: 'c' and 'd'" in str(recwarn.pop(dg.DataWarning).message)
        assert next(edge for edge in graph.edges_ if edge.required).confidence < 0.9


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"required": [("a", "z")]}, "required: the graph has no column 'z'"),
        ({"forbidden": [(0, 6)]}, "forbidden: the graph has no column 6"),
        ({"required": [("a", 0)]}, "paired with itself"),
        ({"required": ["ab"]}, "not a pair"),
        ({"required": [("a", "b")], "forbidden": [(1, 0)]}, "both required and forbidden"),
        ({"required": [("a", "f")]}, "'f' is constant"),
    ],
)
def test_unknown_names_and_contradictions(known, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.DiffusionGraph(**known).fit(chain().assign(f=1.0))


@pytest.mark.parametrize("dim", [12, 80])
def test_every_pair_has_a_score_and_edges_come_first(dim):
    X, truth = dg.datasets.gaussian_pairs(150, dim, rho=0.35)
    graph, others = dg.DiffusionGraph(random_state=0).fit(X), ~np.eye(dim, dtype=bool)
    for fdr in (0.05, 0.6):
        scores, edges = graph.reselect(fdr=fdr).scores_, graph.adjacency_
        assert scores[edges].min() > scores[others & ~edges].max() and (scores[others] > 0).all()
        assert [edge.score for edge in graph.edges_] == sorted(scores[np.triu(edges)], reverse=True)
    assert average_precision(scores, truth) > 0.85


def test_the_ranking_of_a_gene_network(data_folder):
    table, truth = published("dream4_1")
    assert average_precision(fitted(table).scores_, truth) > 0.27


def test_data_drawn_with_the_fits_own_seed():
    for shape in ((6, 2000), (2000, 6)):
        coins = (np.random.default_rng(0).random(shape) < 0.5).reshape(
            2000, 6, order="F" if shape[0] == 6 else "C"
        )
        sizes = dg.DiffusionGraph(random_state=0).fit(coins).stats_.mean_abs.numpy()
        assert sizes[:, ~np.eye(6, dtype=bool)].mean() < 0.02


def test_all_duplicates_are_named_at_once():
    table = chain().assign(
        **{"a, again": lambda t: -t["a"], "a3": lambda t: 2 * t["a"], "e2": lambda t: t["e"]}
    )
    with pytest.raises(ValueError, match="'a' and 'a, again' and 'a3'; 'e' and 'e2'") as error:
        dg.DiffusionGraph().fit(table)
    assert error.value.for_shell().endswith("""--exclude '"a, again",a3,e2'""")
