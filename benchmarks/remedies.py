"""Wrong edges with gaps and with each remedy: ``python -m benchmarks.remedies gaps remedies``."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

import diffgraph_fast as dg
from benchmarks import awkward, families

GAPPED = ["butterfly", "copula", "gaussian_0.7", "gaussian_0.3", *list(families.OTHER_FAMILIES)[:-1]]
CLEAN: dict[str, Callable[[np.random.Generator], Any]] = {
    "pairs, 400 x 12": partial(awkward.linear, 400, 12, link=0.5),
    "chain, 1500 x 8": partial(awkward.linear, 1500, 8, link=0.6, chain=True),
    "nonlinear tree, 1000 x 20": lambda rng: families.tree(1000, int(rng.integers(2**31))),
}
SPOILED: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "5 batches": (awkward.batches, {"adjust": "batch"}),
    "3 batches that also rescale": (
        partial(awkward.batches, levels=3, shift=2, rescale=0.5),
        {"adjust": "batch"},
    ),
    "30 coded sites, through exp": (
        lambda X, rng: awkward.batches(X, rng, 30).apply(lambda v: v if v.name == "batch" else np.exp(v)),
        {"adjust": "batch"},
    ),
    "age": (awkward.aged, {"adjust": "age"}),
    "20 visits": (partial(awkward.visits, each=20), {"group": "subject"}),
    "3 visits": (partial(awkward.visits, each=3), {"group": "subject"}),
    "autocorrelation 0.9": (awkward.in_time, {"time_series": True}),
    "two lags, and across columns": (
        partial(awkward.in_time, memory=0.3, second=0.3, across=0.3),
        {"time_series": True},
    ),
    "prices": (lambda X, rng: np.exp(0.03 * awkward.in_time(X, rng, 1.0)), {"time_series": True}),
    "shares": (awkward.shares, {"compositional": True}),
    "counts with zeros": (
        lambda X, rng: awkward.shares(X, rng, 1.2, 40 * X.shape[1]),
        {"compositional": True},
    ),
    "batches and gaps": (
        lambda X, rng: awkward.batches(X, rng).apply(
            lambda v: v if v.name == "batch" else awkward.scattered(v, rng)
        ),
        {"adjust": "batch", "missing": "use"},
    ),
    "visits in time, and gaps": (
        lambda X, rng: awkward.visits(awkward.in_time(X, rng, 0.6), rng, 50).apply(
            lambda v: v if v.name == "subject" else awkward.scattered(v, rng, 0.1)
        ),
        {"group": "subject", "time_series": True, "missing": "use"},
    ),
}


def errors(table: Any, truth: np.ndarray, **options: Any) -> str:
    """Missed, and then false."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", dg.DataWarning)
        found = dg.DiffusionGraph(random_state=0, **options).fit(table).adjacency_
    found = found.toarray() if issparse(found) else found
    return f"{(truth & ~found).sum() // 2}+{(found & ~truth).sum() // 2}" + "*" * len(notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("gaps", "remedies"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[3000, 3001, 3002])
    parser.add_argument("--only", nargs="+", default=[""], help="the cases with one of these in their names")
    args = parser.parse_args()
    print("Missed + false edges for each seed, with a star for each note")
    for name in (name for name in GAPPED if "gaps" in args.parts and any(word in name for word in args.only)):
        cells = []
        for spoil in (awkward.scattered, awkward.gaps_by_a_column):
            for seed in args.seeds:
                X, truth = families.FAMILIES[name](1000, seed=seed)
                cells.append(errors(spoil(X, np.random.default_rng([seed, 1])), truth, missing="use"))
        print(f"{name:<16}", *cells, flush=True)
    for name in (
        name for name in SPOILED if "remedies" in args.parts and any(word in name for word in args.only)
    ):
        (spoil, options), cells = SPOILED[name], []
        for clean in CLEAN.values():
            for rng in map(np.random.default_rng, args.seeds):
                X, truth = clean(rng)
                cells.append(errors(spoil(X, rng), truth, **options))
            cells.append("|")
        print(f"{name:<30}", *cells, flush=True)


if __name__ == "__main__":
    main()
