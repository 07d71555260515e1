"""Users' own forwards, as programs, against PyTorch."""

import copy
import re

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import diffgraph_fast as dg
from benchmarks.mlps import STYLES
from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.interface import NoiseKey, Step
from diffgraph_fast.training.seeding import seeded_initialisation
from tests.exact import gaussian, off_diagonal, relative_error
from tests.kernels import ranges
from tests.kernels.cpu.test_parity import native, randn  # noqa: F401

W, B = randn(12, 12, seed=1) / 3, randn(12, seed=2)
ACTIVATIONS = "relu relu6 leaky_relu elu selu celu gelu silu mish softplus softsign logsigmoid hardtanh"
ACTIVATIONS += " hardswish hardsigmoid tanhshrink tanh sigmoid normalize"


def written_in_place(x):
    out = torch.zeros_like(x)
    out[:, :5] = x[:, 7:]
    out[:, 3:8] += x[:, :5].sin()
    view = out[:, ::2]
    out.mul_(B).relu_()
    return out + view.repeat(1, 2)


FORWARDS = {name: getattr(F, name) for name in ACTIVATIONS.split()} | {
    "gelu_tanh": lambda x: F.gelu(x, approximate="tanh"),
    "prelu": lambda x: F.prelu(x, B) + F.prelu(x, B[:1].tanh()),
    "functions": lambda x: x.erf() + x.cos() * (x / 4).exp() - x.abs().log1p() + (1 + x * x).log().sqrt(),
    "powers": lambda x: x**3 / 50 + (2 + x**2) ** -0.5 + 3 / (1 + x.square()) + (1 - x).clamp(-1, 2),
    "blends": lambda x: torch.addcmul(B, x, x.flip(1), value=0.1) + torch.lerp(x, x.roll(1, 1), x.sigmoid()),
    "glu": lambda x: F.pad(F.glu(x), (2, 4), value=0.5),
    "layer_norm": lambda x: F.layer_norm(x.view(-1, 3, 4), (4,), B[:4], B[4:8]).flatten(1),
    "rms_norm": lambda x: F.rms_norm(x, (12,), B),
    "group_norm": lambda x: F.group_norm(x.view(-1, 6, 2), 2, B[:6], B[6:]).flatten(1),
    "batch_norm": lambda x: F.batch_norm(x, B, B.exp(), B.flip(0), B),
    "by_hand": lambda x: (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True) + x.var(1, False, True),
    "over_an_inner_axis": lambda x: x.view(-1, 3, 4).sum(1).repeat(1, 3),
    "tokens": lambda x: F.linear(x.view(-1, 3, 4).transpose(1, 2), W[:3, :3], B[:3]).reshape(-1, 12),
    "einsum": lambda x: torch.einsum("bi,oi->bo", x, W),
    "constants_among_the_inputs": lambda x: torch.cat([x[:, :7], B[:5].expand(len(x), 5)], 1).tanh() @ W,
    "picks": lambda x: torch.stack(x[:, [3, 3, 0, 11, 5, 2]].split([3, 3], 1) * 2, 2).flatten(1) @ W,
    "in_place": written_in_place,
    "integers_joined": lambda x: torch.cat([x[:, :9], torch.arange(3).expand(len(x), 3)], 1) @ W,
    "a_bfloat16_constant": lambda x: x * B.bfloat16(),
    "swish_by_hand": lambda x: (x + B) * (x + B).sigmoid() + x * (2 * x).sigmoid(),
    "the_batch_in_columns": lambda x: (W @ x.T).sin().T,
    "its_input": lambda x: x.mul_(2),
    "a_constant": lambda x: B.expand_as(x),
    "dead_ends": lambda x: [(x @ W).tanh(), x.sin() @ W][0],
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", FORWARDS)
def test_operators(name, inference, native):  # noqa: F811
    with torch.inference_mode(inference), torch.no_grad():
        program = traced(FORWARDS[name], randn(3, 12))
    fused, x = native.fused_model(None), 3 * randn(40, 12, seed=5)
    fused.add(program, [0])
    output = torch.empty(40, 1, 12)
    fused.run(output, None, x, (Step(1, 0, 0), Step(0, 1, 0)), [0], NoiseKey(0, 0, 0))
    torch.testing.assert_close(output[:, 0], FORWARDS[name](x.clone()), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("name", ranges.FUNCTIONS)
def test_functions_over_all_of_float32(name, native):  # noqa: F811
    ranges.assert_right_everywhere(native, torch.device("cpu"), name)


def stats_of(model, anchors=200, **options):
    return dg.hessian_stats(model, gaussian(12).rows(anchors), **{"levels": [2, 9], "check": False} | options)


# Narrow group norms have points that are nearly singular, where a derivative magnifies any rounding.
@pytest.mark.parametrize(("width", "options"), [(64, {}), (24, {"sampler": "midpoint", "anchors": 4})])
@pytest.mark.parametrize("style", STYLES)
def test_public_styles_fuse_and_are_left_untouched(style, width, options):
    with seeded_initialisation(0):
        model = STYLES[style](12, width)
    before = copy.deepcopy(model.state_dict())
    fused, plain = stats_of(model, **options), stats_of(model, backend="reference", **options)
    assert (fused.fused, fused.why_not_fused, plain.fused) == (True, None, False)
    assert relative_error(fused.mean, plain.mean) < 1e-3
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("forward", "reason"),
    [
        (lambda x: x.cumsum(1), "aten.cumsum"),
        (lambda x: x.softmax(0), "mixes the rows"),
        (lambda x: x @ x.T @ x / 1e4, "whole batch"),
        (lambda x: x + F.max_pool1d(x, 1, return_indices=True)[1] / 1e3, "by-product"),
        (lambda x: x - x.mean(0) / 1e6, "mixes the rows.*aten.mean"),
        (lambda x: x @ W.to_sparse(), "sparse"),
        (lambda x: torch.sparse.mm(W.to_sparse(), x.T).T, "sparse|right of|lack"),
        (lambda x: x.flip(0), "mixes the rows"),
        (lambda x: x if x.sum(1)[0].item() < 1e9 else -x, "reads a number|mixes"),
        (lambda x: torch.from_numpy(x.numpy() / 2), "out of PyTorch"),
        (lambda x: x + 1e-9 * torch.randn(12), "random"),
        (lambda x: x.double().sin().float(), "float64"),
        (lambda x: x * (1 + 1 / len(x)), "another output at level"),
    ],
)
def test_what_cannot_be_fused_runs_eagerly_and_is_named(forward, reason):
    stats = stats_of(lambda x, t: forward(x) / 10)
    assert not stats.fused and re.search(reason, stats.why_not_fused)


def test_an_obstacle_at_one_level_is_found():
    assert not stats_of(lambda x, t: x.cumsum(1) if t[0] > 5 else x / 10).fused


def test_weights_that_change_with_the_level_or_between_calls():
    scale = torch.ones(())
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(12, 12))

    def model(x, t):
        return layer(x @ (W * scale * t[0] / 20))

    for _ in range(2):
        fused, plain = stats_of(model), stats_of(model, backend="reference")
        assert fused.fused and relative_error(fused.mean, plain.mean) < 1e-3
        scale.mul_(2)


def test_a_small_job_is_not_traced():
    assert "too small" in stats_of(lambda x, t: x / 10, anchors=4).why_not_fused


def test_a_mixture_whose_weights_are_all_tiny_is_fused_and_right():
    centres = randn(2, 130, seed=3) / 10

    def score(x, t):
        weights = torch.exp(-0.5 * (x[:, None] - centres).square().sum(dim=2))
        return weights / weights.sum(dim=1, keepdim=True) @ centres - x

    points = randn(16, 130, seed=4)
    points *= torch.linspace(150, 172, 16).sqrt()[:, None] / points.norm(dim=1, keepdim=True)
    options = {
        "levels": [0],
        "prediction": "score",
        "sampler": "probes",
        "n_trajectories": 133,
        "check": False,
    }
    fused, plain = (dg.hessian_stats(score, points, backend=name, **options) for name in ("cpu", "reference"))
    assert fused.fused and relative_error(off_diagonal(fused.mean_abs), off_diagonal(plain.mean_abs)) < 0.01


def test_the_pairwise_model_under_autocast():
    X = dg.datasets.gaussian_pairs(200, 6)[0]
    model = dg.fit_score(X, "pairwise")
    plain = dg.hessian_stats(model, X[:8], levels=[30], check=False)
    with torch.autocast("cpu"):
        assert (
            relative_error(dg.hessian_stats(model, X[:8], levels=[30], check=False).mean, plain.mean) < 0.05
        )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_torchscript_model_runs_and_is_right():
    with seeded_initialisation(0):
        layers = nn.Sequential(nn.Linear(12, 16), nn.SiLU(), nn.Linear(16, 12))
    scripted = torch.jit.script(layers)
    found = stats_of(lambda x, t: scripted(x))
    assert relative_error(found.mean, stats_of(lambda x, t: layers(x)).mean) < 1e-3
    assert found.fused
