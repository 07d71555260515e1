"""Convolutions, pooling and attention, as programs, against PyTorch."""

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import diffgraph_fast as dg
from benchmarks import mlps
from benchmarks.unets import STYLES
from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.interface import NoiseKey, Step
from diffgraph_fast.kernels.program import Kind
from diffgraph_fast.training.seeding import seeded_initialisation
from tests.exact import off_diagonal, relative_error
from tests.kernels.cpu.test_parity import native, randn  # noqa: F401

SHAPE, DIM = (4, 6, 7), 168
BIAS, MASK = randn(64, seed=1), randn(42, 42, seed=2) > -1
with seeded_initialisation(0):
    HEADS = nn.MultiheadAttention(4, 2).eval()


def fixed(*shape):
    """Weights that the tracer does not see being drawn."""
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape, dtype=np.float32))


def convolved(x, outputs, size=3, **options):
    weight = fixed(outputs, x.shape[1] // options.get("groups", 1), size, size)
    return F.conv2d(x, weight / weight[0].numel() ** 0.5, BIAS[:outputs], **{"padding": size // 2} | options)


def tokens(x, heads=2):
    return convolved(x, 4 * heads, 1).flatten(2).mT.unflatten(2, (heads, 4)).transpose(1, 2)


def linear_attention(x):
    query, key, value = convolved(x, 18, 1).view(-1, 2, 9, 42).chunk(3, dim=2)
    context = torch.einsum("bhdn,bhen->bhde", key.softmax(-1), value)
    return torch.einsum("bhde,bhdn->bhen", context, query.softmax(-2))


def attention_by_hand(x):
    scores = (tokens(x) @ tokens(x.flip(3)).mT).masked_fill(~MASK, -torch.inf)
    weights = (scores - scores.amax(-1, keepdim=True)).exp()
    return weights / weights.sum(-1, keepdim=True) @ tokens(x)


FORWARDS = {
    "winograd_in_large_tiles": lambda x: convolved(F.silu(convolved(x, 31)), 17).tanh(),
    "winograd_in_small_tiles": lambda x: convolved(convolved(x, 64)[:, :, :2, :6].sin(), 64),
    "winograd_without_padding": lambda x: convolved(convolved(x, 30), 30, padding=(0, 2)),
    "a_large_matrix": lambda x: convolved(
        convolved(convolved(x, 64), 50, 5, stride=2).repeat(1, 22, 1, 1), 64, 1
    ),
    "depthwise": lambda x: convolved(convolved(x, 13), 13, 7, groups=13),
    "transposed": lambda x: F.conv_transpose2d(x, fixed(4, 3, 4, 3), BIAS[:6], (2, 3), 1, (1, 2), 2, (1, 2)),
    "one_axis": lambda x: F.conv_transpose1d(
        F.conv1d(x.flatten(2), fixed(5, 4, 5), None, 2, 2), fixed(5, 2, 4) / 9
    ),
    "three_axes": lambda x: F.avg_pool3d(F.conv3d(x[:, None], fixed(3, 1, 3, 2, 3), padding=1), 2),
    "frames_in_the_batch": lambda x: convolved(convolved(x.reshape(-1, 2, 6, 7), 32), 32),
    "paddings": lambda x: sum(
        convolved(F.pad(x, (0, 1, 2, 1), mode), 3)
        for mode in ("constant", "reflect", "replicate", "circular")
    ),
    "constant_channels": lambda x: convolved(
        torch.cat([x, BIAS[:42].view(6, 7).expand(len(x), 1, 6, 7)], 1), 3
    ),
    "skips": lambda x: convolved(F.group_norm(torch.cat([convolved(x, 5), convolved(x, 7) + 9], 1), 3), 2, 1),
    "group_norm": lambda x: F.silu(F.group_norm(convolved(x, 6) + 30, 2, BIAS[:6], BIAS[6:12])),
    "instance_norm": lambda x: F.instance_norm(convolved(x, 3), weight=BIAS[:3], bias=BIAS[3:6]),
    "norm_over_channels": lambda x: F.normalize(convolved(x, 5), dim=1) + F.layer_norm(x, SHAPE)[:, :1],
    "squeeze_and_excite": lambda x: convolved(x, 6) * convolved(F.adaptive_avg_pool2d(x, 1), 6, 1).sigmoid(),
    "max_pool": lambda x: F.max_pool2d(-convolved(x, 3), 3, 2, 1, ceil_mode=True),
    "max_pool_on_one_axis": lambda x: F.max_pool1d(x.flatten(2), 3, 2, dilation=2),
    "average_pool": lambda x: (
        F.avg_pool2d(x + 1, 3, 2, 1) + F.avg_pool2d(x, 3, 2, 1, count_include_pad=False)
    ),
    "adaptive_pool": lambda x: F.adaptive_avg_pool2d(x, (4, 3)),
    "upsampling": lambda x: sum(
        F.interpolate(x, (11, 14), mode=mode) for mode in ("nearest", "nearest-exact", "bilinear", "bicubic")
    ),
    "upsampling_on_one_axis": lambda x: F.interpolate(x.flatten(2), scale_factor=1.5, mode="linear"),
    "pixel_shuffle": lambda x: convolved(F.pixel_unshuffle(F.pixel_shuffle(x, 2).sin()[..., :12], 3), 2),
    "softmax": lambda x: (30 * x).softmax(1) + x.softmax(-1),
    "attention": lambda x: F.scaled_dot_product_attention(tokens(x), tokens(x.sin()), tokens(x.cos())),
    "long_attention": lambda x: F.scaled_dot_product_attention(
        *[tokens(x.repeat(1, 1, 2, 1), 1)] * 3, is_causal=True
    ),
    "sharp_attention": lambda x: F.scaled_dot_product_attention(
        *[tokens(x.repeat(1, 1, 4, 1))] * 3, scale=5.0
    ),
    "weights_on_the_right": lambda x: (
        x.flatten(2) @ (tokens(x, 1) @ tokens(x.cos(), 1).mT)[:, 0].softmax(-1).mT
    ),
    "masked_attention": lambda x: F.scaled_dot_product_attention(*[tokens(x)] * 3, attn_mask=MASK, scale=0.3),
    "shared_keys": lambda x: F.scaled_dot_product_attention(tokens(x, 4), *[tokens(x)] * 2, enable_gqa=True),
    "cross_attention": lambda x: F.scaled_dot_product_attention(
        tokens(x), *[BIAS[:40].view(2, 5, 4).repeat(len(x), 1, 1, 1)] * 2
    ),
    "tokens_before_the_batch": lambda x: HEADS(*[x.flatten(2).permute(2, 0, 1)] * 3)[0].transpose(0, 1),
    "linear_attention": linear_attention,
    "attention_by_hand": attention_by_hand,
}


def flat(forward, shape=SHAPE):
    """Adds the outputs up into as many as there are inputs."""

    def flattened(x):
        output = forward(x.view(-1, *shape)).reshape(len(x), -1)
        return F.pad(output, (0, -output.shape[1] % x.shape[1])).view(len(x), -1, x.shape[1]).sum(1)

    return flattened


def assert_fuses(forward, dim, backend):
    with torch.no_grad():
        program, x = traced(forward, randn(2, dim)), randn(37, dim, seed=5)
        expected = forward(x.clone())
    fused, output = backend.fused_model(None), torch.empty(37, 1, dim)
    fused.add(program, [0])
    fused.run(output, None, x, (Step(1, 0, 0), Step(0, 1, 0)), [0], NoiseKey(0, 0, 0))
    torch.testing.assert_close(output[:, 0], expected, rtol=2e-5, atol=1e-5 * float(expected.abs().max()))
    return program


@pytest.mark.parametrize("name", FORWARDS)
def test_operators(name, native):  # noqa: F811
    program = assert_fuses(flat(FORWARDS[name]), DIM, native)
    tiles = {layer.function for layer in program.layers if layer.kind is Kind.WINOGRAD}
    assert not name.endswith("tiles") or tiles == {4 if "large" in name else 2}
    never_holds_scores = name in ("attention", "sharp_attention", "weights_on_the_right", "shared_keys")
    assert not never_holds_scores or Kind.SOFTMAX not in {layer.kind for layer in program.layers}


PAIRS = st.tuples(st.integers(1, 3), st.integers(1, 3))


@given(
    sides=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    channels=st.tuples(st.sampled_from([1, 2, 7, 24]), st.sampled_from([1, 3, 13, 24]), st.integers(1, 3)),
    window=st.one_of(st.just(((3, 3), (1, 1), (1, 1))), st.tuples(PAIRS, PAIRS, PAIRS)),
    padding=st.integers(0, 2),
    transposed=st.booleans(),
)
def test_any_convolution(native, sides, channels, window, padding, transposed):  # noqa: F811
    (inputs, outputs, groups), (size, stride, dilation) = channels, window
    kind, shape = nn.ConvTranspose2d if transposed else nn.Conv2d, (groups * inputs, *sides)
    with seeded_initialisation(0):
        layer = kind(
            groups * inputs, groups * outputs, size, stride, padding, groups=groups, dilation=dilation
        )
    reach = [gap * (taps - 1) - 2 * padding for gap, taps in zip(dilation, size, strict=True)]
    sizes = zip(sides, stride, reach, strict=True)
    assume(all(((side - 1) * step + far >= 0) if transposed else side > far for side, step, far in sizes))
    assert_fuses(flat(layer, shape), shape[0] * sides[0] * sides[1], native)


def both_paths(model, anchors, **options):
    model.always_fuse, options = True, {"levels": [40, 200], "check": False} | options
    return [dg.hessian_stats(model, anchors, backend=name, **options) for name in ("cpu", "reference")]


@pytest.mark.parametrize("style", STYLES)
def test_public_styles_fuse(style):
    with seeded_initialisation(0):
        model = STYLES[style](8, 16)
    # With room for central differences, whose own error is far below the tolerance.
    fused, plain = both_paths(model, randn(2, 1, 8, 8), sampler="probes", n_trajectories=134)
    assert (fused.fused, fused.why_not_fused) == (True, None)
    # Probes that straddle a kink of a ReLU or a max pool differ with their width.
    assert relative_error(off_diagonal(fused.mean), off_diagonal(plain.mean)) < (
        0.03 if style == "pooled" else 1e-3
    )


@pytest.mark.parametrize("options", [{}, {"sampler": "euler", "n_trajectories": 70, "levels": [3]}])
@pytest.mark.parametrize("labels", [[2, 0, 0, 1, 2], [1, 1, 1, 1, 1]])
def test_a_condition_for_each_anchor_fuses(labels, options):
    with seeded_initialisation(0):
        network = mlps.Tabular(6, 32)
    network.net = nn.Sequential(nn.Tanh(), network.net[-1])
    fused, plain = both_paths(dg.conditioned(network, y=torch.tensor(labels)), randn(5, 6), **options)
    other, _ = both_paths(dg.conditioned(network, y=torch.tensor([0])), randn(5, 6), **options)
    assert fused.fused
    errors = [relative_error(off_diagonal(each.mean), off_diagonal(plain.mean)) for each in (fused, other)]
    assert errors[0] < 1e-3 and errors[1] > 0.01


def test_an_image_as_each_anchors_condition():
    with seeded_initialisation(0):
        layers = nn.Sequential(nn.Conv2d(2, 8, 3, padding=1), nn.SiLU(), nn.Conv2d(8, 1, 3, padding=1))
    model = dg.conditioned(lambda x, t, seen: layers(torch.cat([x, seen], 1)), 3 * randn(19, 1, 5, 5, seed=1))
    fused, plain = both_paths(model, randn(19, 1, 5, 5))
    assert fused.fused and relative_error(off_diagonal(fused.mean_abs), off_diagonal(plain.mean_abs)) < 1e-3


def test_a_backend_without_convolutions_says_who_runs_them():
    with pytest.raises(Exception, match=r"cuDNN.*aten.convolution"), torch.no_grad():
        traced(flat(FORWARDS["depthwise"]), randn(2, DIM), [Kind.LINEAR, Kind.MAP])
