"""Growth in D, N2 and n, and peak memory."""

import subprocess
import sys
from pathlib import Path

import pytest

import diffgraph_fast as dg
from benchmarks.peak_memory import chain_score, chain_stats


def time_the_chain(name, dim, anchors, trajectories, timed):
    stats = chain_stats(dim, anchors, 2, trajectories)
    rows = stats.mean.new_zeros(anchors, dim)
    options = {"levels": stats.levels, "prediction": "score", "n_trajectories": trajectories}
    timed(name, lambda: dg.hessian_stats(chain_score, rows, **options), rounds=3)


@pytest.mark.parametrize("dim", [20, 100, 500, 2000])
def test_growth_in_dimension(dim, timed, size):
    time_the_chain(f"D = {dim}", size(dim, dim // 20 + 5), size(32, 2), None, timed)


@pytest.mark.parametrize("trajectories", [256, 4096, 65536])
def test_growth_in_trajectories(trajectories, timed, size):
    time_the_chain(f"N2 = {trajectories}", 20, 32, size(trajectories, 256), timed)


@pytest.mark.parametrize("rows", [500, 5000, 50_000])
def test_growth_in_rows(rows, timed, size):
    X, truth = dg.datasets.copula(size(rows, 300), size(20, 4), seed=1001)

    def fit():
        return dg.DiffusionGraph(random_state=0, steps=size(None, 5)).fit(X)

    assert dg.metrics.hamming_distance(truth, fit().adjacency_) <= 1
    timed(f"n = {rows}", fit, rounds=1)


@pytest.mark.parametrize("job", [(784, 128, 30, 0), (784, 4, 3, 5000), (784, 4, 3, 50_000), (5000, 4, 3, 0)])
def test_peak_memory(job, timed, figures, size):
    if size(False, True) and job[0] != 5000:
        pytest.skip("one tiny job is enough")
    command = [sys.executable, "-m", "benchmarks.peak_memory", *map(str, size(job, (30, 2, 2, 256)))]
    name = "D = {}, N1 = {}, {} levels, N2 = {}".format(*job)
    peak = float(
        timed(name, lambda: subprocess.check_output(command, cwd=Path(__file__).parents[1]), rounds=1)
    )
    assert peak > 0
    figures[f"{name}: peak MiB"] = peak
