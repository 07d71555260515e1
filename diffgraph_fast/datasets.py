"""The paper's distributions. Each function returns ``(X, adjacency)``: rows, and their true graph."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .helpers.checks import check_integer

__all__ = ["butterfly", "copula", "gaussian_pairs", "three_variables"]

_Sample = tuple[NDArray[np.float64], NDArray[np.bool_]]
# The copula's marginals are the same in every replicate, as in the paper.
_MARGINAL_SEED = 0


def _chain(dim: int) -> NDArray[np.bool_]:
    return np.eye(dim, k=1, dtype=bool) | np.eye(dim, k=-1, dtype=bool)


def _pairs(dim: int) -> NDArray[np.bool_]:
    if dim % 2:
        raise ValueError(f"dim must be even, since the variables come in pairs, not {dim}")
    return np.kron(np.eye(dim // 2), _chain(2)).astype(bool)


def _normals(n: int, dim: int, seed: int | None) -> NDArray[np.float64]:
    return np.random.default_rng(seed).standard_normal(
        (check_integer("n", n, 1), check_integer("dim", dim, 2))
    )


def butterfly(n: int, dim: int = 20, *, seed: int | None = 0) -> _Sample:
    """Pairs (x, e x) of independent standard normals x and e: dependent, but not correlated."""
    X, adjacency = _normals(n, dim, seed), _pairs(dim)
    X[:, 1::2] *= X[:, ::2]
    return X, adjacency


def gaussian_pairs(n: int, dim: int = 20, *, rho: float = 0.7, seed: int | None = 0) -> _Sample:
    """Independent Gaussian pairs with correlation `rho`. The paper uses 0.7 and 0.3."""
    if not 0 < abs(rho) < 1:
        raise ValueError(f"rho must be between -1 and 1, and not 0, but it is {rho}")
    X, adjacency = _normals(n, dim, seed), _pairs(dim)
    X[:, 1::2] = rho * X[:, ::2] + np.sqrt(1 - rho**2) * X[:, 1::2]
    return X, adjacency


def copula(n: int, dim: int = 20, *, seed: int | None = 0) -> _Sample:
    """A Gaussian chain with correlation 0.8, given marginals that mix two Betas, on [-1, 1]."""
    X = _normals(n, dim, seed)
    for column in range(1, dim):
        X[:, column] = 0.8 * X[:, column - 1] + 0.6 * X[:, column]
    grid = np.linspace(0, 1, 4097)
    shapes = np.random.default_rng(_MARGINAL_SEED).chisquare(2, (dim, 2, 2, 1)) + 1.5
    for column, (alphas, betas) in enumerate(shapes):
        X[:, column] = np.interp(
            special.ndtr(X[:, column]), special.betainc(alphas, betas, grid).mean(0), grid
        )
    return 2 * X - 1, _chain(dim)


def three_variables(n: int, *, seed: int | None = 0) -> _Sample:
    """The Gaussian chain with the precision matrix [[1, 0.7, 0], [0.7, 1, 0.5], [0, 0.5, 1]]."""
    precision = np.array([[1, 0.7, 0], [0.7, 1, 0.5], [0, 0.5, 1]])
    return _normals(n, 3, seed) @ np.linalg.cholesky(np.linalg.inv(precision)).T, _chain(3)
