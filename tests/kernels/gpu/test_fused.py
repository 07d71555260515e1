"""Triton's fused trajectories against the reference: under the interpreter, and on any GPU."""

import pytest
import torch

import diffgraph_fast as dg
from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.interface import NoiseKey, Step
from diffgraph_fast.models.subset import ColumnSubset
from tests.engine.test_fusion import random_model
from tests.engine.test_tracing import FORWARDS, randn
from tests.exact import PAPER, gaussian, off_diagonal, relative_error
from tests.kernels import ranges


@pytest.fixture
def triton(target):
    if target.backend.name != "triton":
        pytest.skip("only Triton runs models on a GPU")
    return target


@pytest.mark.parametrize(
    ("kind", "dim", "options"),
    [
        ("pairwise", 1, {}),
        ("pairwise", 3, {"n_trajectories": 29}),
        ("pairwise", 32, {"sampler": "ddpm", "variance_reduction": False}),
        ("pairwise", 33, {}),
        ("pairwise", 131, {"sampler": "euler", "variance_reduction": False, "levels": [1]}),
        ("subset", 5, {}),
        ("both", 7, {}),
        ("pairwise", 5, {"sampler": "probes"}),
        ("both", 6, {"sampler": "probes"}),
    ],
)
def test_trajectories_match_the_models_forward(kind, dim, options, triton):
    model = random_model("pairwise" if kind == "subset" else kind, dim)
    if kind == "subset":
        model, dim = ColumnSubset((7,), PAPER, model, [6, 0, 3, 1, 4]), 7
    options = {"levels": [3], "n_trajectories": 9, "seed": 2**63 + 5, "check": False} | options
    fused, plain = (
        dg.hessian_stats(model.to(triton.device), gaussian(dim).rows(2), backend=name, **options)
        for name in ("triton", "reference")
    )
    assert fused.fused, fused.why_not_fused
    assert relative_error(fused.mean, plain.mean) < 1e-3
    assert dim == 1 or relative_error(off_diagonal(fused.mean), off_diagonal(plain.mean)) < 1e-3


@pytest.mark.parametrize("name", FORWARDS)
def test_operators(name, triton):
    fused, x = triton.backend.fused_model(triton.device), 3 * randn(7, 12, seed=5)
    with torch.no_grad():
        program = traced(FORWARDS[name], randn(3, 12), fused.kinds)
    fused.add(program, [0])
    output = torch.empty(7, 1, 12, device=triton.device)
    fused.run(output, None, x.to(triton.device), (Step(1, 0, 0), Step(0, 1, 0)), [0], NoiseKey(0, 0, 0))
    torch.testing.assert_close(output[:, 0].cpu(), FORWARDS[name](x.clone()), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("name", ranges.FUNCTIONS)
def test_functions_over_all_of_float32(name, triton):
    ranges.assert_right_everywhere(triton.backend, triton.device, name)
