"""Graphs at large D: ``python -m benchmarks.images [exact] [small] [mnist]``."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_digits

import diffgraph_fast as dg
from tests.exact import framed_lattice, switching_pixels

# Shape, border, link, spread, and the frame's spread. The defaults were not tuned on these.
_LATTICES = [
    ((18, 18), 3, 0.22, 0.6, 0.01),
    ((15, 21), 1, 0.15, 0.2, 0.03),
    ((12, 40), 4, -0.24, 1.5, 0.001),
    ((24, 24), 6, 0.05, 0.8, 0.05),
    ((28, 28), 4, 0.2, 0.4, 0.01),
]


def exact_scores() -> None:
    cases = {f"lattice {case}": framed_lattice(*case) for case in _LATTICES}
    for dim in (324, 784):
        cases[f"{dim} independent pixels"] = switching_pixels(dim, 1000), np.zeros((dim, dim), dtype=bool)
    for name, (model, truth) in cases.items():
        stats = dg.hessian_stats(model, model.rows(32, seed=1000), seed=1000)
        ours, papers = (
            dg.metrics.hamming_distance(truth, dg.select_graph(stats, m)) for m in ("auto", "kmeans")
        )
        print(f"{name}: {ours} wrong of {truth.sum() // 2} edges; by the paper's rule {papers}", flush=True)


def _touching(graph: NDArray, width: int) -> str:
    rows, columns = np.divmod(np.argwhere(np.triu(graph)).T, width)
    near = (np.ptp(rows, axis=0) <= 1) & (np.ptp(columns, axis=0) <= 1)
    return f"{len(near)} edges, {near.sum()} touching"


def trained(name: str, images: NDArray, truth: NDArray | None = None) -> None:
    """The estimator, the bare call on other anchors and another seed, and each pixel shuffled."""
    width = images.shape[-1]
    for label, data in (
        (name, images),
        (f"{name}, shuffled", np.random.default_rng(0).permuted(images, axis=0)),
    ):
        start = time.perf_counter()
        graph = dg.DiffusionGraph(random_state=0).fit(data)
        seconds, stats = time.perf_counter() - start, graph.stats_
        bare = dg.select_graph(dg.hessian_stats(graph.model_, data[-32:], seed=1))
        print(f"{label}: {_touching(graph.adjacency_, width)}; {stats} {stats.levels}; {seconds:.0f} s")
        shared = (bare & graph.adjacency_).sum() // 2
        print(f"  bare call: {_touching(bare, width)}; {shared} in both", flush=True)
        if truth is not None and data is images:
            wrong = [dg.metrics.hamming_distance(truth, each) for each in (graph.adjacency_, bare)]
            print(f"  wrong, of {truth.sum() // 2} edges: {wrong[0]}, and {wrong[1]} in the bare call")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("exact", "small", "mnist"))
    parser.add_argument("--data", type=Path, default=os.environ.get("DIFFGRAPH_DATA", "../shared/data"))
    args = parser.parse_args()
    if "exact" in args.parts:
        exact_scores()
    if "small" in args.parts:
        trained("digits", load_digits().images[:, None] / 8 - 1)
        model, truth = framed_lattice((12, 12), 2)
        # An increasing map of each pixel keeps the graph.
        trained("simulated", model.rows(5000, seed=1000).view(-1, 1, 12, 12).tanh().numpy(), truth)
    if "mnist" in args.parts:
        trained(
            "MNIST", np.load(args.data / "mnist_train.npz")["images"][:50_000, None] / np.float32(127.5) - 1
        )


if __name__ == "__main__":
    main()
