"""One fitted estimator for the tests of pictures and files, since a fit takes seconds."""

import copy
import dataclasses
import functools

import numpy as np

from diffgraph_fast import DiffusionGraph, datasets
from diffgraph_fast.answers.sample import Sample
from diffgraph_fast.output.findings import Findings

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
    graph, dim = fitted(), len(adjacency)
    graph.n_features_in_ = dim
    graph.feature_names_in_ = np.array([f"v{column}" for column in range(dim)], dtype=object)
    graph.adjacency_ = adjacency | adjacency.T
    graph.scores_ = np.add.outer(np.arange(dim), np.arange(dim)) / dim - 1
    arrays = {
        name: graph.stats_.mean.new_ones(10, dim, dim) for name in ("mean", "mean_abs", "std_abs", "floor")
    }
    graph.stats_ = dataclasses.replace(graph.stats_, **arrays)
    graph._sample = Sample.of(
        np.random.default_rng(0).standard_normal((50, dim)), None, None, shows_shapes=False
    )
    graph._confirmation = None
    graph._describe()
    return graph


def findings(graph, **more):
    return Findings(graph, graph.nodes(), **more)
