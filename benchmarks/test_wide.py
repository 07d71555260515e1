"""The default fit beside huge as tables widen, and on wide tables that are awkward in other ways."""

import pytest

import diffgraph_fast as dg
from benchmarks import families
from benchmarks.peer import huge_graph

METHODS = {
    "diffgraph_fast": lambda X: dg.DiffusionGraph(random_state=0).fit(X).adjacency_,
    "huge": huge_graph,
}
AWKWARD = {
    "sparse counts, 100 x 5000": lambda scale: families.sparse_counts(100, 1000, 5000 // scale),
    "a tree, 20,000 x 200": lambda scale: families.wide_tree(20_000 // scale, 1000, 200 // scale),
    "one factor, 1000 x 2000": lambda scale: families.one_factor(1000, 1000, 2000 // scale),
    "a hub with 500 spokes, 1000 x 2000": lambda scale: families.star(
        1000, 1000, 2000 // scale, 500 // scale
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [20, 100, 300, 2000, 5000])
def test_trees(dim, method, timed, figures, size):
    dim = size(dim, min(dim, 100) // 10 + 3)
    X, truth = families.wide_tree(1000, 1000 + dim, dim)
    graph = timed(f"tree {method} {dim}", lambda: METHODS[method](X), rounds=3 if dim <= 300 else 1)
    figures[f"wrong {method} {dim}"] = wrong = dg.metrics.hamming_distance(truth, graph)
    assert method == "huge" or wrong <= max(dim / 100, 1)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables(name, timed, figures, size):
    X, truth = AWKWARD[name](size(1, 40))
    graph = timed(name, lambda: METHODS["diffgraph_fast"](X), rounds=1)
    figures[f"{name}: share of edges found"] = found = dg.metrics.true_positive_rate(truth, graph)
    figures[f"{name}: share that is false"] = dg.metrics.false_discovery_rate(truth, graph)
    assert found > 0.9
