"""Users' own models: traced MLPs against the processor's peak."""

from functools import partial

import pytest
import torch

import diffgraph_fast as dg
from benchmarks.mlps import STYLES
from diffgraph_fast.engine.job import prepared
from diffgraph_fast.engine.tracing.tracer import traced
from tests.exact import gaussian, relative_error


def flops_that_depend_on_x(model, anchors):
    caller, rows = prepared(model, "anchors", anchors, None, None)
    with caller.evaluating():
        program = traced(partial(caller, level=1), rows[:3])
    return 2 * sum(layer.multiply_adds() for layer in program.layers)


@pytest.mark.parametrize("width", [128, 256, 512])
@pytest.mark.parametrize("style", STYLES)
def test_traced_mlps(style, width, timed_beside_peak, device, size):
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
    timed_beside_peak(f"traced {style} {width}", lambda: run(anchors), calls, flops)
