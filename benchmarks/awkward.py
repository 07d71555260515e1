"""Tables as people have them. Each spoils a clean table ``X``, whose graph is then the right answer."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks.families import Array


def framed(X: Array, **others: object) -> pd.DataFrame:
    return pd.DataFrame(X, columns=[f"v{column}" for column in range(X.shape[1])]).assign(**others)


def scattered(X: Array, rng: Generator, share: float = 0.2) -> Array:
    return np.where(rng.random(X.shape) < share, np.nan, X)


def gaps_by_a_column(X: Array, rng: Generator) -> Array:
    """A fifth of the cells, nearly all of them where one complete column is high."""
    driver = rng.integers(X.shape[1])
    ranks = X[:, driver].argsort().argsort() / len(X)
    gaps = rng.random(X.shape) < np.where(ranks > 0.5, 0.37, 0.05)[:, None]
    gaps[:, driver] = False
    return np.where(gaps, np.nan, X)


def batches(
    X: Array, rng: Generator, levels: int = 5, shift: float = 1.0, rescale: float = 0.0
) -> pd.DataFrame:
    codes = rng.integers(levels, size=len(X))
    means, logs = rng.standard_normal((2, levels, X.shape[1]))[:, codes]
    return framed(
        (X - X.mean(axis=0)) / X.std(axis=0) * np.exp(rescale * logs) + shift * means, batch=codes + 1
    )


def aged(X: Array, rng: Generator) -> pd.DataFrame:
    age, (slopes, bends) = rng.uniform(20, 80, len(X)), rng.standard_normal((2, X.shape[1]))
    years = (age[:, None] - 50) / 17
    return framed(X / X.std(axis=0) + slopes * years + bends * np.cos(1.5 * years), age=age)


def visits(X: Array, rng: Generator, each: int = 10, shift: float = 1.0) -> pd.DataFrame:
    subjects = np.arange(len(X)) // each
    # What differs between subjects is correlated in its own way.
    means = rng.standard_normal((subjects[-1] + 1, X.shape[1] + 1))
    return framed(X / X.std(axis=0) + shift * (means[:, 1:] + means[:, :1])[subjects], subject=subjects)


def in_time(X: Array, rng: Generator, memory: float = 0.9, across: float = 0.0, second: float = 0.0) -> Array:
    """`X` is what is new in each row. `across` is the pull of one other column's last value."""
    series, sources = X / X.std(axis=0), rng.integers(X.shape[1], size=X.shape[1])
    series = series - series.mean(axis=0)
    for row in range(2, len(X)):
        series[row] += memory * series[row - 1] + second * series[row - 2] + across * series[row - 1, sources]
    return series


def shares(X: Array, rng: Generator, spread: float = 1.0, depth: float | None = None) -> Array:
    """Rounded shares of abundances ``exp(X)``, or counts whose total varies round `depth`."""
    dim = X.shape[1]
    abundances = np.exp(
        (X - X.mean(axis=0)) / X.std(axis=0) * rng.uniform(0.7, 1.3, dim) + spread * rng.standard_normal(dim)
    )
    parts = abundances / abundances.sum(axis=1, keepdims=True)
    if depth is None:
        return parts.round(5)
    return rng.multinomial((depth * rng.lognormal(0, 0.6, len(X))).astype(int) + 1, parts).astype(float)


def linear(rows: int, dim: int, rng: Generator, link: float, chain: bool = False) -> tuple[Array, Array]:
    """Gaussian pairs or a chain, in which neighbours have the correlation `link` or its negative."""
    X, truth = rng.standard_normal((rows, dim)), np.zeros((dim, dim), dtype=bool)
    for column in range(1, dim, 1 if chain else 2):
        X[:, column] = rng.choice([-1, 1, 1]) * link * X[:, column - 1] + np.sqrt(1 - link**2) * X[:, column]
        truth[column, column - 1] = truth[column - 1, column] = True
    return X, truth
