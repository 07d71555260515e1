"""The simulation study: ``python -m benchmarks.study``. Run it again to resume, or to redraw."""

import argparse
import json
import multiprocessing
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from sklearn.metrics import average_precision_score
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import diffgraph_fast as dg
from benchmarks import study_report
from benchmarks.families import DISCRETISERS, FAMILIES, NETWORKS, PAPER_FAMILIES, Sample, gaussian_network
from benchmarks.glasso import glasso_ebic
from benchmarks.peer import huge_graph
from diffgraph_fast.engine.views import sparse_symmetric, symmetric
from diffgraph_fast.helpers.atomic import atomic_path
from diffgraph_fast.independence.search import Proposals
from diffgraph_fast.independence.verdicts import searched
from diffgraph_fast.prepare.marginals import Ranks, normal_scores
from diffgraph_fast.prepare.scores import Scores

SIZES = (100, 200, 300, 400, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000)
# The defaults were tuned on seeds below this.
FIRST_SEED = 1000
NETWORK_SIZES = (200, 2000)
FORMAT_VERSION = 1


def _discretised(base: str, kind: str, n: int, seed: int) -> Sample:
    X, truth = FAMILIES[base](n, seed=seed)
    return DISCRETISERS[kind](normal_scores(X)), truth


SAMPLERS: dict[str, Callable[..., Sample]] = FAMILIES | {
    f"{base}+{kind}": partial(_discretised, base, kind)
    for base in study_report.DISCRETE_BASES
    for kind in DISCRETISERS
}


class Cell(NamedTuple):
    family: str
    n: int
    seed: int

    def path(self, folder: Path) -> Path:
        return folder / "cells" / f"{self.family}-{self.n}-{self.seed}.json"


def _partial_correlations(X: NDArray) -> tuple[NDArray, NDArray]:
    """Their sizes for the pairs i < j, and the graph that Fisher's z gives at an FDR of 0.05."""
    (rows, dim), precision = X.shape, np.linalg.inv(np.cov(X.T))
    sizes = np.abs(precision / np.sqrt(np.outer(*2 * [precision.diagonal()])))[np.triu_indices(dim, 1)]
    p_values = 2 * stats.norm.sf(np.arctanh(sizes) * np.sqrt(rows - dim - 1))
    return sizes, symmetric(stats.false_discovery_control(p_values) <= 0.05, dim)


def measure(cell: Cell, data: Path) -> dict[str, Any]:
    sampler = SAMPLERS.get(cell.family) or partial(gaussian_network, data / f"{cell.family}.json")
    X, truth = sampler(cell.n, seed=cell.seed)
    graph = dg.DiffusionGraph(random_state=cell.seed, progress=False).fit(X)
    first, second = searched(Scores.of(Ranks.of(X[:20_000])), Proposals.none(), False).chosen(0.05).T
    estimates = {
        "default": graph.adjacency_,
        "fdr_0.2": graph.reselect(fdr=0.2).adjacency_,
        "hessian_alone": dg.select_graph(graph.stats_),
        "tests_alone": sparse_symmetric(first >= 0, first, second, len(truth)),
        "npn": glasso_ebic(normal_scores(X)),
    }
    if cell.family in PAPER_FAMILIES:
        estimates["glasso"] = glasso_ebic(X)
    pairs, baseline = np.triu_indices(len(truth), 1), None
    if cell.family in NETWORKS:
        sizes, estimates["partial"] = _partial_correlations(X)
        estimates["huge"], baseline = huge_graph(X), average_precision_score(truth[pairs], sizes)
    return {
        "version": FORMAT_VERSION,
        **cell._asdict(),
        "precision": average_precision_score(truth[pairs], graph.scores_[pairs]) if truth.any() else None,
        "partial_precision": baseline,
        "methods": {
            method: {
                "hamming": dg.metrics.hamming_distance(truth, estimate),
                "tpr": dg.metrics.true_positive_rate(truth, estimate),
                "fdr": dg.metrics.false_discovery_rate(truth, estimate),
            }
            for method, estimate in estimates.items()
        },
    }


def run_cell(folder: Path, data: Path, cell: Cell) -> None:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        result = measure(cell, data)
    with atomic_path(cell.path(folder)) as temporary:
        temporary.write_text(json.dumps(result))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/study"))
    parser.add_argument("--data", type=Path, default=os.environ.get("DIFFGRAPH_DATA", "../shared/data"))
    parser.add_argument("--families", nargs="+", choices=[*SAMPLERS, *NETWORKS], metavar="NAME")
    parser.add_argument(
        "--sizes", nargs="+", type=int, help="default: the paper's, or 1000 for other families"
    )
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args(arguments)

    families = args.families or [
        *SAMPLERS,
        *(name for name in NETWORKS if (args.data / f"{name}.json").exists()),
    ]
    sizes = dict.fromkeys(PAPER_FAMILIES, SIZES) | dict.fromkeys(NETWORKS, NETWORK_SIZES)
    cells = [
        Cell(family, n, FIRST_SEED + replicate + 100 * n)
        for family in families
        for n in args.sizes or sizes.get(family, [1000])
        for replicate in range(args.replicates)
    ]
    (args.out / "cells").mkdir(parents=True, exist_ok=True)
    pending = [cell for cell in cells if not cell.path(args.out).exists()]
    work = partial(run_cell, args.out, args.data)
    if args.jobs == 1:
        list(tqdm(map(work, pending), total=len(pending), disable=None))
    elif pending:
        with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
            list(tqdm(pool.imap_unordered(work, pending), total=len(pending), disable=None))
    results = [json.loads(cell.path(args.out).read_text()) for cell in cells]
    print(study_report.write(results, args.data / "published_errors.csv", args.out))


if __name__ == "__main__":
    main()
