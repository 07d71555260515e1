"""Users' own models: traced MLPs against the matrix-multiply rate, and autograd against the sampler."""

import time
from functools import partial

import pytest
import torch

import diffgraph_fast as dg
from benchmarks.mlps import STYLES
from diffgraph_fast.engine.job import prepared
from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.program import Kind
from tests.exact import gaussian, off_diagonal, relative_error, two_gaussians


def flops_that_depend_on_x(model, anchors):
    caller, rows = prepared(model, "anchors", anchors, None, None)
    with caller.evaluating():
        program = traced(partial(caller, level=1), rows[:3])
    return 2 * sum(layer.weight.numel() for layer in program.layers if layer.kind is Kind.LINEAR)


@pytest.mark.parametrize("width", [128, 256, 512])
@pytest.mark.parametrize("style", STYLES)
def test_traced_mlps(style, width, timed_beside_matmul, device, size):
    if device.type != "cpu" or (size(False, True) and width > 128):
        pytest.skip("models are fused on a CPU, and one tiny width is enough")
    torch.manual_seed(width)
    model, anchors = STYLES[style](20, size(width, 16)), gaussian(20).rows(size(2**22 // width**2, 4))
    run = partial(
        dg.hessian_stats, model, levels=[8], sampler="euler", n_trajectories=size(1024, 256), check=False
    )
    fused, plain = run(anchors[:4]), run(anchors[:4], backend="reference")
    assert fused.fused and relative_error(fused.mean, plain.mean) < 1e-3
    calls, flops = len(anchors) * fused.n_trajectories * 9, flops_that_depend_on_x(model, anchors)
    timed_beside_matmul(f"traced {style} {width}", lambda: run(anchors), calls, flops)


@pytest.mark.parametrize("dim", [20, 784])
@pytest.mark.parametrize("kind", ["exact", "trained"])
def test_autograd_against_the_sampler(kind, dim, timed, figures, size, benchmark):
    """The trained network learns the same mixture, so both are judged against the true Hessian."""
    truth = two_gaussians(size(dim, 4), 0.25, (0.75, -0.3))
    model = (
        truth if kind == "exact" else dg.fit_score(truth.rows(size(20_000, 100)), "mlp", steps=size(1200, 5))
    )
    methods = {
        "autograd": {"sampler": "autograd"},
        "midpoint": {},
        "midpoint x 16": {"n_trajectories": size(4096, 512)},
    }
    for level in (2, 30):
        points = truth.noisy_rows(size(8192 // dim if dim < 100 else 4, 2), level, seed=1000)
        exact = off_diagonal(truth.hessian(points, level))
        for name, options in methods.items():
            seconds, estimate = best_time(partial(dg.hessian_at, model, points, level, **options))
            label = f"{kind}, D = {dim}, level {level}, {name}"
            figures[f"{label}: relative error"] = relative_error(off_diagonal(estimate), exact)
            figures[f"{label}: seconds"] = seconds
    assert kind != "exact" or figures[f"exact, D = {dim}, level 30, autograd: relative error"] < 1e-3


def best_time(work):
    results = []
    for _ in range(2):
        start, result = time.perf_counter(), work()
        results.append((time.perf_counter() - start, result))
    return min(results, key=lambda timed: timed[0])
