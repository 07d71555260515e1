"""Published networks, and simulated tables with categories: ``python -m benchmarks.networks``."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from sklearn.metrics import average_precision_score

import diffgraph_fast as dg
from benchmarks.families import network_weights

DATA = Path(os.environ.get("DIFFGRAPH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def published(name):
    table, edges = (pd.read_csv(DATA / f"{name}{end}.csv", keep_default_na=False) for end in ("", "_edges"))
    truth = np.zeros((table.shape[1],) * 2, dtype=bool)
    truth[tuple(table.columns.get_indexer(edges[end]) for end in "ab")] = True
    return table, truth | truth.T


def gaussian_network(names, rows, seed):
    """Rows from the named linear Gaussian networks, side by side."""
    factor = block_diag(*(network_weights(DATA / f"{name}.json") for name in names))
    table = np.linalg.solve(factor, np.random.default_rng(seed).standard_normal((len(factor), rows))).T
    return pd.DataFrame(table), (np.abs(factor.T @ factor) > 1e-9) & ~np.eye(len(factor), dtype=bool)


def mixed_tree(rows, dim, seed):
    """Half of the columns are categories of 2 to 12 levels, which shift, spread or split numbers."""
    rng, columns, truth = np.random.default_rng(seed), [], np.zeros((dim, dim), dtype=bool)
    counts = rng.integers(2, 13, dim) * (rng.random(dim) < 0.5)
    for k, count in enumerate(counts):
        parent, noise = rng.integers(max(k, 1)), rng.standard_normal(rows)
        signal = columns[parent] if k else rng.standard_normal(rows)
        truth[k, parent] = truth[parent, k] = k > 0
        levels = counts[parent] * (k > 0)
        if count and levels:
            logits = 2.0 * np.eye(count)[rng.permutation(max(levels, count))[:levels] % count][signal]
        elif count:
            logits = signal[:, None] * rng.permutation(np.linspace(-1.5, 1.5, count))
        elif levels:
            effect, split = rng.permutation(np.linspace(-1, 1, levels))[signal], rng.choice([-1, 1], rows)
            forms = (1.3 * effect + noise, np.exp(0.9 * effect) * noise, (1 + effect) * split + 0.6 * noise)
            column = forms[rng.integers(3)]
        else:
            column = 0.7 * signal + 0.7 * noise
        columns.append(
            (logits + rng.gumbel(size=(rows, count))).argmax(axis=1) if count else column / column.std()
        )
    named = {
        f"v{k}": np.char.add("level ", own.astype(str)) if counts[k] else own for k, own in enumerate(columns)
    }
    return pd.DataFrame(named), truth


def independent_categories(rows, dim, seed):
    """With Zipf's law for the levels, so that many are rare."""
    rng, columns = np.random.default_rng(seed), {}
    for k, count in enumerate(rng.integers(2, 13, dim)):
        shares = np.arange(1.0, count + 1) ** -rng.uniform(0, 2.5)
        columns[f"v{k}"] = np.char.add("level ", rng.choice(count, rows, p=shares / shares.sum()).astype(str))
    return pd.DataFrame(columns), np.zeros((dim, dim), dtype=bool)


def average_precision(scores, truth):
    upper = np.triu_indices(len(truth), 1)
    return average_precision_score(truth[upper], scores[upper])


def partial_correlations(table):
    precision = np.linalg.pinv(np.corrcoef(table.to_numpy().T))
    return np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def fitted(table, seed=0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DataWarning)
        return dg.DiffusionGraph(random_state=seed).fit(table)


def report(name, draws, is_gaussian=False):
    figures = []
    for table, truth in draws:
        start, graph = time.perf_counter(), fitted(table)
        wrong, seconds = (graph.adjacency_ != truth).sum() / 2, time.perf_counter() - start
        peer = average_precision(partial_correlations(table), truth) if is_gaussian else np.nan
        own = average_precision(graph.scores_, truth) if truth.any() else np.nan
        figures.append((truth.sum() / 2, wrong, wrong > 0, own, peer, seconds))
    print(f"| {name} | {len(figures)} |", *(f"{each:.3g} |" for each in np.mean(figures, axis=0)), flush=True)


def main():
    print(
        "| Data | Fits | Edges | Wrong | Share with any | Average precision | Partial correlation's | "
        "Seconds |"
    )
    for name in ("dream4_1", "dream4_2", "child", "alarm"):
        report(name, [published(name)])
    for names in (["ecoli70"], ["magic-niab"], ["ecoli70", "magic-niab"]):
        for rows in (200, 2000):
            draws = (gaussian_network(names, rows, seed) for seed in range(100, 103))
            report(f"{' and '.join(names)}, {rows} rows", draws, is_gaussian=True)
    for dim, count in ((20, 20), (300, 2)):
        report(f"mixed trees, {dim} columns", (mixed_tree(1000, dim, 100 + seed) for seed in range(count)))
    for rows in (200, 1000):
        draws = (independent_categories(rows, 20, 100 + seed) for seed in range(20))
        report(f"independent categories, {rows} rows", draws)


if __name__ == "__main__":
    main()
