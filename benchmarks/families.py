"""Distributions beyond the paper's, each with its true graph: ``family(n, seed) -> (X, adjacency)``."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from diffgraph_fast import datasets
from diffgraph_fast.engine.views import sparse_symmetric

Array = NDArray[np.float64]
Sample = tuple[Array, NDArray[np.bool_]]
Link = Callable[[Array, np.random.Generator], Array]


def _adjacency(graph: nx.Graph) -> NDArray[np.bool_]:
    return nx.to_numpy_array(graph, nodelist=sorted(graph), dtype=bool)


def _gaussian(precision: Array, n: int, rng: np.random.Generator) -> Sample:
    X = rng.standard_normal((n, len(precision))) @ np.linalg.cholesky(np.linalg.inv(precision)).T
    return X, (precision != 0) & ~np.eye(len(precision), dtype=bool)


def _grown_sparse(
    parents: list[int], links: list[Link], n: int, rng: np.random.Generator
) -> tuple[Array, csr_array]:
    """A forest: each variable is a random one of `links` of its standardised parent; -1 marks a root."""
    X = np.asfortranarray(rng.standard_normal((n, len(parents))))
    for child, parent in enumerate(parents):
        if parent >= 0:
            source = (X[:, parent] - X[:, parent].mean()) / X[:, parent].std()
            X[:, child] = links[rng.integers(len(links))](source, rng)
    ends = np.array(parents)
    return np.ascontiguousarray(X), sparse_symmetric(ends >= 0, np.arange(len(ends)), ends, len(ends))


def _grown(parents: list[int], links: list[Link], n: int, rng: np.random.Generator) -> Sample:
    X, adjacency = _grown_sparse(parents, links, n, rng)
    return X, adjacency.toarray()


def _with_noise(function: Callable[[Array], Array], spread: float) -> Link:
    return lambda x, rng: function(x) + spread * rng.standard_normal(len(x))


def _random_parents(dim: int, rng: np.random.Generator) -> list[int]:
    return [-1, *(int(rng.integers(child)) for child in range(1, dim))]


_MONOTONE = [_with_noise(lambda x: 0.7 * x, 0.7), _with_noise(lambda x: -np.tanh(2 * x), 0.6)]
_NON_MONOTONE = [
    _with_noise(np.abs, 0.5),
    _with_noise(lambda x: np.cos(2 * x), 0.5),
    _with_noise(lambda x: np.sin(2.5 * x), 0.5),
]


def independent(n: int, seed: int) -> Sample:
    """Normal, skewed, heavy-tailed and bounded columns."""
    rng = np.random.default_rng(seed)
    kinds = [rng.normal, rng.lognormal, rng.exponential, rng.uniform, partial(rng.standard_t, 2)]
    return np.column_stack([kind(size=n) for kind in kinds * 4]), np.zeros((20, 20), dtype=bool)


def weak_chain(n: int, seed: int) -> Sample:
    """Partial correlations 0.7, 0.2, 0.2, ..."""
    partials = np.diag([0.7] + [0.2] * 18, 1)
    return _gaussian(np.eye(20) - partials - partials.T, n, np.random.default_rng(seed))


def three_way(n: int, seed: int) -> Sample:
    """Six triples with x3 = tanh(2 x1) tanh(2 x2) + noise, and two lone columns."""
    X = np.random.default_rng(seed).standard_normal((n, 20))
    X[:, 2:18:3] = np.tanh(2 * X[:, 0:18:3]) * np.tanh(2 * X[:, 1:18:3]) + 0.4 * X[:, 2:18:3]
    return X, _adjacency(nx.disjoint_union(nx.caveman_graph(6, 3), nx.empty_graph(2)))


def parity(n: int, seed: int) -> Sample:
    """Triples whose product is mostly positive, while any two of the columns are independent."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 20))
    product = X[:, 0:18:3] * X[:, 1:18:3] * X[:, 2:18:3]
    X[:, 2:18:3] *= np.where(rng.uniform(-1, 1, product.shape) < np.tanh(2 * product), 1, -1)
    return X, _adjacency(nx.disjoint_union(nx.caveman_graph(6, 3), nx.empty_graph(2)))


def non_monotone(n: int, seed: int) -> Sample:
    """A chain of |x|, cos 2x and sin 2.5x links."""
    return _grown(list(range(-1, 19)), _NON_MONOTONE, n, np.random.default_rng(seed))


def variance(n: int, seed: int) -> Sample:
    """A chain in which each variable sets only the spread of the next."""
    links: list[Link] = [
        lambda x, rng: np.sqrt(0.3 + np.minimum(x * x, 9)) * rng.standard_normal(len(x)),
        lambda x, rng: np.exp(0.7 * np.tanh(x)) * rng.standard_normal(len(x)),
    ]
    return _grown(list(range(-1, 19)), links, n, np.random.default_rng(seed))


def tree(n: int, seed: int, dim: int = 20) -> Sample:
    """A random tree with monotone and non-monotone links."""
    rng = np.random.default_rng(seed)
    return _grown(_random_parents(dim, rng), _MONOTONE + _NON_MONOTONE, n, rng)


def wide_tree(n: int, seed: int, dim: int) -> tuple[Array, csr_array]:
    """A random tree with linear, saturating and V-shaped links. Its graph is sparse."""
    rng = np.random.default_rng(seed)
    return _grown_sparse(_random_parents(dim, rng), _MONOTONE + _NON_MONOTONE[:1], n, rng)


def star(n: int, seed: int, dim: int, spokes: int) -> tuple[Array, csr_array]:
    """One hub with many spokes, and a random tree that hangs from those."""
    rng = np.random.default_rng(seed)
    parents = [-1, *[0] * spokes, *(int(rng.integers(1, child)) for child in range(spokes + 1, dim))]
    return _grown_sparse(parents, _MONOTONE + _NON_MONOTONE[:1], n, rng)


def _linked_pairs(n: int, dim: int, links: int, rng: np.random.Generator) -> tuple[Array, csr_array]:
    """Standard normal columns, of which the first are in pairs with a correlation of 0.9."""
    parents = [column - 1 if column % 2 and column < 2 * links else -1 for column in range(dim)]
    return _grown_sparse(parents, [_with_noise(lambda x: 0.9 * x, 0.19**0.5)], n, rng)


def one_factor(n: int, seed: int, dim: int) -> tuple[Array, csr_array]:
    """A hidden factor behind every column. Given the factor, a fifth of them are linked in pairs."""
    rng = np.random.default_rng(seed)
    X, truth = _linked_pairs(n, dim, dim // 10, rng)
    return X + rng.standard_normal((n, 1)) * rng.uniform(0.5, 1.5, dim), truth


def sparse_counts(n: int, seed: int, dim: int) -> tuple[Array, csr_array]:
    """Poisson counts, three quarters of them zero. A fiftieth of the columns are common, and in pairs."""
    rng = np.random.default_rng(seed)
    X, truth = _linked_pairs(n, dim, dim // 100, rng)
    log_rates = np.where(truth.sum(axis=0) > 0, 0.5, rng.normal(-2.3, 1, dim))
    return rng.poisson(np.exp(1.5 * X + log_rates)).astype(float), truth


def network_weights(path: Path) -> Array:
    """Of a linear Gaussian network in pgmpy's JSON: the matrix that turns a row into white noise."""
    network = json.loads(path.read_text())
    names = network["nodes"]
    weights = np.eye(len(names))
    for row, name in zip(weights, names, strict=True):
        node = network["cpds"][name]
        for parent in node["parents"]:
            row[names.index(parent)] = -node["coefficients"][parent][0]
        row /= np.sqrt(node["variance"][0])
    return weights


def gaussian_network(path: Path, n: int, seed: int) -> Sample:
    """Rows of such a network, and the pattern of its precision."""
    weights = network_weights(path)
    return _gaussian(weights.T @ weights, n, np.random.default_rng(seed))


def grid(n: int, seed: int) -> Sample:
    """A 4 x 5 Gaussian lattice with partial correlations 0.26, seen through exp."""
    X, adjacency = _gaussian(
        np.eye(20) - 0.26 * _adjacency(nx.grid_2d_graph(4, 5)), n, np.random.default_rng(seed)
    )
    return np.exp(X), adjacency


def hubs(n: int, seed: int) -> Sample:
    """Two hubs with nine spokes each."""
    return _grown(
        [-1, *[0] * 9, -1, *[10] * 9], _MONOTONE + _NON_MONOTONE[:1], n, np.random.default_rng(seed)
    )


def heavy_tails(n: int, seed: int) -> Sample:
    """A random tree of linear links with Student t noise of 2.5 degrees of freedom."""
    rng = np.random.default_rng(seed)
    return _grown(_random_parents(20, rng), [lambda x, rng: x + 0.6 * rng.standard_t(2.5, len(x))], n, rng)


def two_parents(n: int, seed: int) -> Sample:
    """Five diamonds a -> b, c -> d with nonlinear links. The graph also joins b and c."""
    X = np.random.default_rng(seed).standard_normal((n, 20))
    a, b, c, d = (X[:, position::4] for position in range(4))
    b[:] = np.tanh(a) + 0.7 * b
    c[:] = np.abs(a) + 0.7 * c
    d[:] = b + np.sin(1.5 * c) + 0.6 * d
    return X, _adjacency(nx.disjoint_union_all([nx.diamond_graph()] * 5))


PAPER_FAMILIES: dict[str, Callable[..., Sample]] = {
    "butterfly": datasets.butterfly,
    "copula": datasets.copula,
    "gaussian_0.7": partial(datasets.gaussian_pairs, rho=0.7),
    "gaussian_0.3": partial(datasets.gaussian_pairs, rho=0.3),
    "butterfly_d6": partial(datasets.butterfly, dim=6),
    "copula_d5": partial(datasets.copula, dim=5),
}
OTHER_FAMILIES: dict[str, Callable[..., Sample]] = {
    **{family.__name__: family for family in (independent, weak_chain, three_way, parity, non_monotone)},
    **{family.__name__: family for family in (variance, tree, grid, hubs, heavy_tails, two_parents)},
    "tree_d100": partial(tree, dim=100),
}
FAMILIES = PAPER_FAMILIES | OTHER_FAMILIES
# Real networks, for `gaussian_network`. Their files are not part of the project.
NETWORKS = ("ecoli70", "magic-niab")
# Each turns standard normal columns into a kind of discrete data.
DISCRETISERS: dict[str, Callable[[Array], Array]] = {
    "binary": lambda X: 1.0 * (X > 0),
    "rare_binary": lambda X: 1.0 * (X > 1.64),
    "3_point": lambda X: 1.0 * np.digitize(X, [-0.5, 0.8]),
    "5_point": lambda X: 1.0 * np.digitize(X, [-1.5, -0.7, 0.1, 1.0]),
    "mostly_zero": lambda X: np.floor(np.exp(1.5 * (X - 0.84))),
}
