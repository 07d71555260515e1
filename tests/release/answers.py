"""Small tables that take each path of a fit, and everything that can be asked of a graph fitted to one."""

import numpy as np
import pandas as pd
from scipy.sparse import issparse

import diffgraph_fast as dg


def _chain(rows, dim, seed):
    X = np.random.default_rng([seed, 7]).standard_normal((rows, dim))
    X[:, 1] += X[:, 0]
    X[:, 2] = np.abs(X[:, 1]) + 0.4 * X[:, 2]
    return X


def _with_interaction():
    X = np.random.default_rng(11).standard_normal((500, 4))
    X[:, 2] = np.abs(X[:, 2]) * np.sign(X[:, 0] * X[:, 1])
    return X


def _with_gaps():
    table = pd.DataFrame(_chain(200, 4, 1), columns=list("abcd"))
    table = table.mask(np.random.default_rng(12).random(table.shape) < 0.1)
    return table.assign(flat=1.0, who=[f"person {row // 10}" for row in range(200)])


def _with_category():
    table = pd.DataFrame(_chain(200, 4, 8), columns=list("abcd"))
    return table.assign(
        kind=np.array(["low", "mid", "high"])[np.digitize(table.pop("d") + table["a"], [-1, 1])]
    )


# The rows, and the estimator's parameters.
CASES = {
    "interaction": (_with_interaction, {"model": "auto", "steps": 100}),
    "subjects and gaps": (_with_gaps, {"group": "who", "missing": "use"}),
    "time series": (lambda: _chain(200, 4, 2).cumsum(axis=0), {"time_series": True}),
    "categories": (_with_category, {"required": [["a", "c"]], "forbidden": [["b", "kind"]]}),
    "shares": (lambda: np.exp(_chain(200, 8, 3)), {"compositional": True}),
    "no tests": (lambda: _chain(200, 4, 4), {"selection": "kmeans", "marginals": "raw"}),
    "listed pairs": (lambda: _chain(60, 66, 5), {}),
    "sparse": (lambda: np.pad(_chain(60, 66, 6), ((0, 0), (0, 10_000))), {}),
    "images": (lambda: _chain(200, 4, 7).reshape(-1, 1, 2, 2) / 3, {"model": "auto", "steps": 60}),
}


def fitted(name):
    rows, options = CASES[name]
    usual = {"model": "pairwise", "levels": [2, 9], "n_anchors": 16, "checks": False, "random_state": 0}
    return dg.DiffusionGraph(**usual | options).fit(rows())


def answers(name, graph):
    """As plain values. A matrix is its entries at the edges."""
    names = list(getattr(graph, "feature_names_in_", range(graph.n_features_in_)))
    ends = tuple(np.array([[names.index(end) for end in edge[:2]] for edge in graph.edges_]).T)
    found = {
        "edges": [list(edge[:2]) for edge in graph.edges_],
        "sparse": [issparse(each) for each in (graph.adjacency_, graph.scores_, graph.weights_)],
        "sizes": [graph.n_samples_, len(graph.constant_columns_), int(graph.untested_.sum())],
        "signs": [edge.sign for edge in graph.edges_],
        "scores": graph.scores_[ends].tolist(),
        "weights": graph.weights_[ends].tolist(),
        "degrees": [node.degree for node in graph.nodes()[:4]],
        "edge_values": np.nan_to_num(graph.edge_values(CASES[name][0]())[:20]).ravel().tolist(),
        "edge_hessian": np.nan_to_num(graph.edge_hessian(*graph.edges_[0][:2])[:10]).ravel().tolist(),
    }
    if graph.edges_[0].confidence is not None:
        found["confidences"] = [edge.confidence for edge in graph.edges_]
        found["stability"] = graph.stability(4)[ends].tolist()
    return found
