"""Whole runs, against the literal and tuned baselines. Each result is checked before it is timed."""

from functools import partial

import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from benchmarks.baselines import SCHEDULE, Tuned, literal_hessians, literal_training
from benchmarks.families import three_way
from diffgraph_fast.models.paper import PaperNetwork
from diffgraph_fast.prepare.marginals import normal_scores
from tests.exact import off_diagonal, relative_error

X, TRUTH = dg.datasets.copula(5000, seed=1000)
LEVEL = 15  # 16 calls, where the recipe's levels average 16.5
RECIPE = {"sampler": "ddpm", "variance_reduction": False}
# Midpoint's default of 448 falls just short of the recipe at level 30, though it is ahead at the others.
EQUAL_ERROR = {"n_trajectories": 512}
# The linear maps that depend on x. Time terms are computed once, so they do not count.
PAPER_FLOPS = 2 * (2 * 20 * 160 + 6 * 160 * 160)


@pytest.fixture(scope="module")
def models(device, size):
    return {
        "paper": dg.fit_score(X, "paper", steps=size(2000, 20), device=device),
        "pairwise": dg.fit_score(normal_scores(X), "pairwise", device=device),
        "both": dg.fit_score(normal_scores(three_way(2000, 1000)[0]), steps=size(None, 300), device=device),
    }


def noisy(count, level, device):
    noise = np.random.default_rng(level).standard_normal((count, 20))
    return torch.tensor(SCHEDULE.mu[level] * X[:count] + SCHEDULE.sigma[level] * noise, device=device).float()


def check(hessians, model, device, size):
    """Against the same chain with variance reduction, to within the error of plain sampling."""
    points, level, count = noisy(4, 30, device), 30, size(4096, 256)
    expected = dg.hessian_at(model, points, level, sampler="ddpm", n_trajectories=count, seed=1)
    identity = torch.eye(20, device=device) / SCHEDULE.sigma[level] ** 2
    assert (
        relative_error(hessians(points, level, count) + identity, expected + identity)
        < 1.5 * (21 / count) ** 0.5
    )


def ours(model):
    return lambda points, level, count: dg.hessian_at(
        model, points, level, n_trajectories=count, check=False, **RECIPE
    )


def time_the_same_work(name, hessians, model, timed, device, size):
    check(hessians, model, device, size)
    anchors = size(1024 if device.type == "cuda" else 4 if isinstance(model, PaperNetwork) else 64, 2)
    points, count = noisy(anchors, LEVEL, device), size(4096, 64)
    timed(name, lambda: hessians(points, LEVEL, count), anchors * count * (LEVEL + 1))


@pytest.mark.parametrize("name", ["paper", "pairwise", "both"])
def test_same_work_ours(name, models, timed, timed_beside_peak, device, size):
    assert name != "both" or models[name].mlp is not None
    timer = partial(timed_beside_peak, flops_each=PAPER_FLOPS) if name == "paper" else timed
    time_the_same_work(f"{name} ours", ours(models[name]), models[name], timer, device, size)


@pytest.mark.parametrize("batch", [4096, 16384])
@pytest.mark.parametrize("name", ["paper", "pairwise", "both"])
def test_same_work_tuned(name, batch, models, timed, device, size):
    torch.compiler.reset()
    batch *= 64 if device.type == "cuda" else 1
    tuned = Tuned(models[name], batch, compiled=size(True, False))
    tuned.hessians(noisy(1, 0, device), 0, size(batch, 8))  # compiles for the timed shape
    time_the_same_work(f"{name} tuned {batch}", tuned.hessians, models[name], timed, device, size)


def test_same_work_on_the_general_path(models, timed, device, size):
    """The kernels lack nan_to_num, so this is not fused."""
    model = models["paper"]
    time_the_same_work(
        "paper general", ours(lambda x, t: model(x.nan_to_num(), t)), model, timed, device, size
    )


def test_same_work_literal(models, timed, device, size):
    """A slice, to be scaled up: the whole batch of 128 x 5000 samples, but only level 1."""
    model = models["paper"]
    check(lambda *arguments: literal_hessians(model, *arguments), model, device, size)
    points, count = noisy(128, 1, device), size(5000, 10)
    timed("paper literal", lambda: literal_hessians(model, points, 1, count), 128 * count * 2, rounds=1)


def test_literal_training(timed, device, size):
    """A slice, scaled up to 1000 epochs."""
    model, rows, steps = (
        PaperNetwork((20,), SCHEDULE).to(device),
        torch.tensor(X, device=device).float(),
        size(200, 30),
    )
    losses = literal_training(model, rows, steps)
    assert np.mean(losses[-5:]) < losses[0] / 2
    timed("literal training", lambda: literal_training(model, rows, steps), steps / 50_000, rounds=3)


def test_equal_error_with_the_papers_network(models, timed, figures, device, size):
    """There is no closed form, so trajectories are judged by a far longer run, and probes by autograd."""
    model = models["paper"]
    for level in size((1, 5, 10, 20, 25, 30), (3,)):
        points, errors = noisy(size(6, 1), level, device), {}
        limit = dg.hessian_at(model, points, level, n_trajectories=size(16384, 2048), seed=1)
        for name, options in (("midpoint", EQUAL_ERROR), ("recipe", RECIPE)):
            estimate = dg.hessian_at(model, points, level, **options)
            errors[name] = relative_error(off_diagonal(estimate), off_diagonal(limit))
            figures[f"paper's network, level {level}: relative error, {name}"] = errors[name]
        jacobian = dg.hessian_at(model, points, level, sampler="autograd")
        errors["probes"] = relative_error(*map(off_diagonal, (dg.hessian_at(model, points, level), jacobian)))
        figures[f"paper's network, level {level}: relative error, probes"] = errors["probes"]
        assert max(errors["midpoint"], errors["probes"]) <= errors["recipe"]
    timed("equal error", lambda: dg.hessian_stats(model, X[: size(128, 1)], **EQUAL_ERROR), rounds=1)


def test_probes_with_the_papers_network(models, timed, size):
    """Their error is checked above."""
    timed("probes", lambda: dg.hessian_stats(models["paper"], X[: size(128, 1)]), rounds=3)


def test_default_fit(timed, size):
    def fit():
        return dg.DiffusionGraph(random_state=0, steps=size(None, 5)).fit(X[: size(5000, 500)])

    assert np.array_equal(fit().adjacency_, TRUTH)
    timed("default fit", fit, rounds=3)


@pytest.mark.parametrize("work", ["ours", "matmul"])
@pytest.mark.parametrize("count", [1, 2])
def test_threads(count, work, models, timed, device, size):
    if device.type != "cpu":
        pytest.skip("threads do not matter on a GPU")
    points, matrix = noisy(1, LEVEL, device), torch.randn(size(2048, 64), size(2048, 64))
    run = (
        (lambda: matrix @ matrix)
        if work == "matmul"
        else lambda: ours(models["paper"])(points, LEVEL, size(4096, 64))
    )
    expected, before = run(), torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        assert relative_error(run(), expected) < 1e-5
        timed(f"threads {count} {work}", run, rounds=30)
    finally:
        torch.set_num_threads(before)
