"""Weights, signs, local values, comparisons and stability: ``python -m benchmarks.answers PART ...``."""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import roc_auc_score

import diffgraph_fast as dg
from benchmarks import awkward, families
from benchmarks.families import DISCRETISERS, Array
from diffgraph_fast.prepare.marginals import normal_scores


def fit(X: Array, **options: object) -> dg.DiffusionGraph:
    return dg.DiffusionGraph(**{"random_state": 0, "checks": False, **options}).fit(X)


def partial_correlations(family: str, seed: int) -> Array:
    """From so many rows that their error is a twentieth of that of 1000."""
    X = normal_scores(families.FAMILIES[family](400_000, seed=seed)[0])
    precision = np.linalg.inv(X.T @ X)
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def weights(seeds: range) -> Iterator[str]:
    for family in ("gaussian_0.3", "gaussian_0.7", "copula", "weak_chain", "grid"):
        truth = partial_correlations(family, 0)
        for share in (0.0, 0.2):
            found = []
            for seed in seeds:
                X, adjacency = families.FAMILIES[family](1000, seed=seed)
                graph = fit(awkward.scattered(X, np.random.default_rng(seed), share), missing="use")
                found += [(edge, truth[edge[:2]]) for edge in graph.edges_ if adjacency[edge[:2]]]
            bias = np.mean([edge.weight - true for edge, true in found])
            covered = np.mean([edge.weight_low <= true <= edge.weight_high for edge, true in found])
            bent = np.mean([edge.sign == 0 or edge.nonlinearity > 0.5 for edge, _ in found])
            yield f"{family}, gaps {share}: bias {bias:.4f}, coverage {covered:.3f}, nonlinear {bent:.3f}"


def v_shapes(rows: int, seed: int) -> tuple[Array, Array]:
    X, truth = dg.datasets.gaussian_pairs(rows, seed=seed)
    X[:, 1::2] = np.abs(X[:, ::2]) + 0.5 * np.random.default_rng([seed, 1]).standard_normal((rows, 10))
    return X, truth


def signs(seeds: range) -> Iterator[str]:
    cases = {
        f"{kind} {family}": lambda n, seed, kind=kind, family=family: (
            DISCRETISERS[kind](normal_scores((sample := families.FAMILIES[family](n, seed=seed))[0])),
            sample[1],
        )
        for kind in ("5_point", "binary")
        for family in ("gaussian_0.7", "copula")
    }
    cases |= {
        "V": v_shapes,
        **{name: families.FAMILIES[name] for name in ("butterfly", "non_monotone", "parity")},
    }
    for name, draw in cases.items():
        edges = []
        for seed in seeds:
            X, truth = draw(1000, seed=seed)
            edges += [edge for edge in fit(X).edges_ if truth[edge[:2]]]
        varies, high = np.mean([(edge.sign == 0, edge.nonlinearity > 0.5) for edge in edges], axis=0)
        yield f"{name}: varies {varies:.3f}, nonlinearity over 0.5 {high:.3f}, of {len(edges)}"


def lioness(x: Array, y: Array) -> Array:
    """Kuijjer and others' formula: n times the correlation, less n - 1 times that without the row."""
    n, rest = len(x), ~np.eye(len(x), dtype=bool)
    return np.array(
        [n * np.corrcoef(x, y)[0, 1] - (n - 1) * np.corrcoef(x[keep], y[keep])[0, 1] for keep in rest]
    )


def regimes(seed: int, hidden_in: str) -> tuple[Array, Array]:
    """Columns 0 and 1 are linked in half of the rows. `hidden_in` is what else shows which."""
    rng = np.random.default_rng(seed)
    X, on = rng.standard_normal((1000, 6)), rng.random(1000) < 0.5
    X[on, 1] = 0.85 * X[on, 0] + np.sqrt(1 - 0.85**2) * X[on, 1]
    X[:, {"nothing": [], "their means": [0, 1], "a third column": [2]}[hidden_in]] += 3.0 * on[:, None]
    return X, on


def local(seeds: range) -> Iterator[str]:
    right = []
    for seed in seeds:
        graph, new = fit(v_shapes(1000, seed)[0]), v_shapes(1000, seed + 500)[0]
        sources = [edge.source for edge in graph.edges_]
        right += (np.sign(graph.edge_values(new)) == np.sign(new[:, sources])).mean(axis=0).tolist()
    yield f"y = |x| + noise, new rows: the sign is right in {np.mean(right):.3f}, at worst {min(right):.3f}"
    for hidden_in in ("nothing", "their means", "a third column"):
        areas = []
        for seed in seeds:
            X, on = regimes(seed, hidden_in)
            graph = fit(X)
            ours = graph.edge_values(X)[:, [edge[:2] for edge in graph.edges_].index((0, 1))]
            areas.append([roc_auc_score(on, values) for values in (ours, lioness(X[:, 0], X[:, 1]))])
        yield f"regime shown by {hidden_in}: AUC ours and LIONESS's {np.mean(areas, axis=0).round(3)}"


def comparisons(seeds: range) -> Iterator[str]:
    def cut(shift: float) -> object:
        return lambda X: DISCRETISERS["5_point"](normal_scores(X) + shift)

    cases = {
        "weak pairs, 300 and 300": ("gaussian_0.3", 300, 300, np.asarray, np.asarray),
        "copula, 100 and 1500, other marginals": ("copula", 100, 1500, np.asarray, np.exp),
        "butterfly, 200 and 1000": ("butterfly", 200, 1000, np.asarray, lambda X: 3 * X + 5),
        "nonlinear diamonds, 1000 and 400": ("two_parents", 1000, 400, np.asarray, np.asarray),
        "ratings with other thresholds": ("gaussian_0.7", 1000, 1500, cut(0), cut(0.8)),
    }
    for name, (family, *rows, first, second) in cases.items():
        alarms = []
        for seed in seeds:
            a, b = (
                fit(
                    marginals(families.FAMILIES[family](count, seed=seed + offset)[0]),
                    levels=[4],
                    n_anchors=16,
                )
                for count, marginals, offset in zip(rows, (first, second), (0, 500), strict=True)
            )
            alarms.append(bool(dg.compare(a, b)))
        yield f"{name}: {sum(alarms)} of {len(alarms)} runs report a difference"


def stability(seeds: range) -> Iterator[str]:
    for rows, dim in ((500, 10), (1000, 20), (5000, 20), (1000, 300)):
        X = families.tree(rows, seeds[0], dim)[0]
        start = time.perf_counter()
        graph, middle = fit(X), time.perf_counter()
        graph.stability(50)
        yield f"{rows} x {dim}: 50 halves cost {(time.perf_counter() - middle) / (middle - start):.1f} fits"


def main() -> None:
    parts = {part.__name__: part for part in (weights, signs, local, comparisons, stability)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    fit(families.tree(100, 0)[0])  # so that no timed fit is the first
    for name in args.parts:
        for line in parts[name](range(args.first_seed, args.first_seed + args.runs)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
