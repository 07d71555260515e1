"""One fitted estimator for the tests of pictures and files, since a fit takes seconds."""

import copy
import dataclasses
import functools

import numpy as np

from diffgraph_fast import DiffusionGraph, datasets
from diffgraph_fast.output.findings import Findings
from diffgraph_fast.prepare.prepared import prepare
from diffgraph_fast.prepare.rows import Adjustments, Rows

NAMES = ("up", "with up", "down", "against down", "x", "x times noise", "alone")


@functools.cache
def _fit():
    parts = [
        datasets.gaussian_pairs(500, 2, rho=0.8, seed=1)[0],
        datasets.gaussian_pairs(500, 2, rho=-0.6, seed=2)[0],
        datasets.butterfly(500, 2, seed=3)[0],
        np.ones((500, 1)),
    ]
    return DiffusionGraph("pairwise", random_state=0).fit(np.hstack(parts))


def fitted(names=NAMES):
    """A positive, a negative and a nonlinear edge, and a constant column. None leaves the columns unnamed."""
    graph = copy.copy(_fit())
    if names is not None:
        graph.feature_names_in_ = np.array([*names, *NAMES[len(names) :]], dtype=object)
    return graph.reselect()


def with_edges(adjacency):
    """An estimator of any size that has these edges, for drawing only."""
    graph, dim, rng = fitted(), len(adjacency), np.random.default_rng(0)
    names = [f"v{column}" for column in range(dim)]
    graph.n_features_in_, graph.feature_names_in_ = dim, np.array(names, dtype=object)
    prepared = prepare(
        Rows(rng.standard_normal((50, dim)), (dim,), names, {}), Adjustments(), "auto", False, rng
    )
    arrays = {
        name: graph.stats_.mean.new_ones(10, dim, dim) for name in ("mean", "mean_abs", "std_abs", "floor")
    }
    graph._result = result = dataclasses.replace(
        graph._result,
        prepared=prepared,
        stats=dataclasses.replace(graph.stats_, **arrays),
        pair_scores=np.add.outer(np.arange(dim), np.arange(dim)) / dim - 1,
        verdicts=None,
        tests_shapes=False,
    )
    graph.stats_, adjacency = result.stats, adjacency | adjacency.T
    graph._hold_graph(adjacency, result.edges(adjacency, names))
    return graph


def findings(graph, **more):
    return Findings(graph, graph.nodes(), **more)
