"""The GPU kernels against the reference: under Triton's interpreter, on the CUDA shim, and on any GPU."""

import pytest
import torch

import diffgraph_fast as dg
from diffgraph_fast.kernels import tiled
from diffgraph_fast.kernels.finish import finished
from diffgraph_fast.kernels.interface import Fold, Moments, NoiseKey, Step, Tweedie
from diffgraph_fast.kernels.philox import normals
from diffgraph_fast.kernels.reference import ReferenceBackend
from diffgraph_fast.kernels.selfcheck import parity_error
from tests.exact import gaussian, off_diagonal, relative_error, two_gaussians
from tests.kernels.ridge import ridge_problem, ridge_solution

REFERENCE = ReferenceBackend()
STEP = Step(0.9, -0.4, 0.3, 0.7)
KEY = NoiseKey(11, 3, 2, 5, 7)


def random(device, *shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype).to(device)


def accumulated(backend, control, chunks, pairs=None):
    anchors, _, dim = chunks[0].shape
    moments = Moments.zeros(anchors, dim, control, chunks[0].device, pairs)
    for x in chunks:
        backend.accumulate(moments, x, None if control == "none" else x + 0.5 * x.roll(1, 2).roll(1, 1))
    return moments


def valid_parts(moments):
    parts = [moments.mean, moments.xx.tril()]
    return (
        parts
        if moments.control == "none"
        else [*parts, moments.ll.tril(), torch.cat([moments.xl.flatten(), moments.gap.flatten()])]
    )


def test_coefficients_can_stay_on_the_device(target):
    given, held = (random(target.device, 2, 2, 5, 7) for _ in range(2))
    output = random(target.device, 10, 7, seed=1)
    target.backend.step(given[0], output, given[1], STEP, KEY)
    target.backend.step(held[0], output, held[1], output.new_tensor(STEP), KEY)
    assert torch.equal(given, held)


def test_self_check_passes(target):
    assert parity_error(*target) < 1e-5


@pytest.mark.parametrize(
    "key",
    [
        NoiseKey(0, 0, 0),
        NoiseKey(1, 0, 1, 1, 1),
        NoiseKey(2**31, 2**15, 0, 2**31 - 1, 2**31 - 2),
        NoiseKey(2**63 + 2**32, 499, 0xFFFF, 2**31, 2**31),
        NoiseKey(2**64 - 1, 0xFFFF, 0xFFFF, 2**32 - 3, 2**32 - 37),
    ],
)
def test_noise_is_the_references(target, key):
    x = torch.zeros(3, 37, 13, device=target.device)
    target.backend.step(x, None, None, Step(0.0, 0.0, 1.0), key)
    assert (x - normals(key, *x.shape, x.device)).abs().max() < 4e-6


@pytest.mark.parametrize(
    ("shape", "dtype", "layout", "step"),
    [
        ((1, 1, 1), torch.float32, "plain", STEP),
        ((300, 1, 3), torch.float16, "split", STEP),
        ((2, 19, 20), torch.bfloat16, "transposed", STEP),
        ((1, 2, 1031), torch.float32, "split", STEP),
        ((2, 5, 7), torch.float64, "transposed", STEP),
        ((2, 5, 7), torch.float32, "broadcast", Step(0.9, -0.4, 0.0, 0.0)),
        ((2, 5, 7), torch.float16, "plain", Step(0.9, -0.4, 0.0, 0.7)),
        ((2, 5, 7), torch.bfloat16, "split", Step(0.9, -0.4, 0.3, 0.0)),
    ],
)
def test_step_reads_any_output_and_writes_only_its_own(target, shape, dtype, layout, step):
    rows, dim = shape[0] * shape[1], shape[2]
    wide = random(target.device, rows, 2 * dim, seed=1).to(dtype)
    output = {
        "plain": wide[:, :dim].contiguous(),
        "split": wide[:, dim:],
        "transposed": wide.view(2 * dim, rows)[::2].T,
        "broadcast": wide[:1, :dim].expand(rows, dim),
    }[layout]
    weights = None if layout == "plain" else random(target.device, shape[0], dim, seed=2).tanh()
    results = []
    for backend in (target.backend, REFERENCE):
        padded = random(target.device, 2, rows * dim + 6)
        x, control = (plane[3:-3].view(shape) for plane in padded)
        backend.step(x, output, control, step, KEY, weights)
        results.append(padded)
    assert (results[0] - results[1]).abs().max() < 4e-6


@pytest.mark.parametrize(
    ("anchors", "sizes", "dim", "control"),
    [
        (1, [1, 1, 2], 1, "regression"),
        (3, [17, 5], 20, "none"),
        (1, [259], 3, "none"),
        (2, [3, 515], 5, "regression"),
        (2, [3, 515], 2, "diagonal"),
        (2, [9, 18], 33, "regression"),
        (2, [9, 18], 33, "diagonal"),
        (1, [17, 3], 97, "regression"),
        (1, [3, 4], 131, "diagonal"),
    ],
)
def test_moments_match(target, anchors, sizes, dim, control):
    chunks = [random(target.device, anchors, size, dim, seed=k) + k for k, size in enumerate(sizes)]
    actual, expected = (accumulated(backend, control, chunks) for backend in (target.backend, REFERENCE))
    assert actual.count == expected.count
    for found, wanted in zip(valid_parts(actual), valid_parts(expected), strict=True):
        assert relative_error(found, wanted) < 1e-6


@pytest.mark.parametrize("mean", [1e4, 1e6])
def test_moments_survive_a_large_mean(target, mean):
    chunks = [random(target.device, 1, size, 7, seed=size) + mean for size in (40, 90)]
    actual, expected = (accumulated(backend, "diagonal", chunks) for backend in (target.backend, REFERENCE))
    for found, wanted in zip(valid_parts(actual), valid_parts(expected), strict=True):
        assert relative_error(found, wanted) < 1e-6


@pytest.mark.parametrize(("sizes", "dim", "count"), [([1, 2], 1, 1), ([3, 515], 5, 7), ([9, 18], 33, 131)])
def test_listed_pairs_match_whole_matrices_at_a_large_mean(target, sizes, dim, count):
    chunks = [random(target.device, 2, size, dim, seed=k) + k + 1e4 for k, size in enumerate(sizes)]
    pairs = torch.randint(dim, (count, 2), generator=torch.Generator().manual_seed(0), dtype=torch.int32)
    actual = accumulated(target.backend, "diagonal", chunks, pairs.to(target.device))
    whole = accumulated(REFERENCE, "diagonal", chunks)
    for found, wanted in ((actual.xx, whole.xx), (actual.ll, whole.ll)):
        assert relative_error(found, wanted[:, pairs[:, 0], pairs[:, 1]]) < 1e-6
    assert relative_error(actual.gap, whole.gap) < 1e-6


@pytest.mark.parametrize(("dim", "length", "slots"), [(1, 9, 1), (5, 37, 4), (33, 48, 32)])
def test_the_regression_on_partners_and_listed_products(target, dim, length, slots):
    problem = ridge_problem(1 + (dim < 9), dim, length, slots)
    design, responses, partners, priors = (part.to(target.device) for part in problem)
    results = target.backend.regress(design, responses, partners, priors)
    for actual, expected in zip(results, ridge_solution(*problem), strict=True):
        torch.testing.assert_close(actual.cpu().double(), expected, atol=2e-4, rtol=1e-4)
    pairs = torch.stack([partners.flatten(), partners.flatten().roll(1)], dim=1)[:70]
    expected = (design.double() @ responses.double().mT)[:, pairs[:, 0], pairs[:, 1]]
    assert relative_error(target.backend.listed_products(design, responses, pairs), expected) < 1e-5


def test_pair_stats_match_the_dense_result(target):
    model, pairs = two_gaussians(7), torch.tensor([[0, 1], [6, 2], [3, 3]])
    anchors, options = model.rows(3).to(target.device), {"levels": [12], "n_trajectories": 23}
    actual = dg.pair_stats(model, anchors, pairs, backend=target.backend.name, **options)
    whole = dg.hessian_stats(model, anchors, backend="reference", **options)
    for name in ("mean", "mean_abs", "std_abs", "floor"):
        assert relative_error(getattr(actual, name), getattr(whole, name)[:, pairs[:, 0], pairs[:, 1]]) < 1e-3


def test_a_repeated_call_gives_the_same_bits(target):
    chunks = [random(target.device, 1, 800, 5)]
    assert torch.equal(*(accumulated(target.backend, "none", chunks).xx for _ in range(2)))


@pytest.mark.parametrize(
    ("blocks", "dim", "control", "laned"),
    [
        ([1, 1], 1, "none", True),
        ([3, 70], 9, "diagonal", True),
        ([33, 2], 5, "none", True),
        ([2, 1], 11, "diagonal", False),
    ],
)
def test_fold_matches_and_reads_only_lower_triangles(target, monkeypatch, blocks, dim, control, laned):
    if not laned:
        # The layout for large D, at a size that the interpreter gets through quickly.
        monkeypatch.setattr(tiled, "_MAX_LANED_DIM", 0)
    # Neither number survives rounding to float32, and they nearly cancel, as at a low noise level.
    tweedie = Tweedie(1e6 / 3, -1e6 / 3 + 0.1, 1.25)
    folds = [Fold.zeros((dim, dim), target.device) for _ in range(2)]
    for seed, anchors in enumerate(blocks):
        moments = accumulated(REFERENCE, control, [random(target.device, anchors, 12, dim, seed=seed)])
        REFERENCE.fold(folds[1], finished(moments, tweedie))
        for matrices in [moments.xx] if control == "none" else [moments.xx, moments.ll]:
            matrices += torch.full_like(matrices, torch.nan).triu(1)
        target.backend.fold(folds[0], finished(moments, tweedie))
    assert folds[0].count == sum(blocks)
    for name in ("mean", "mean_abs", "m2_abs", "floor"):
        assert relative_error(getattr(folds[0], name), getattr(folds[1], name).tril()) < 1e-12


def test_nan_from_the_model_reaches_the_statistics(target):
    x, output = random(target.device, 2, 9, 3), random(target.device, 18, 3)
    output[-1, -1] = torch.nan
    target.backend.step(x, output, None, STEP, KEY)
    fold = Fold.zeros((3, 3), target.device)
    target.backend.fold(fold, finished(accumulated(target.backend, "none", [x]), Tweedie(1.0, 0.0, 0.0)))
    assert fold.mean_abs[2].isnan().all() and fold.mean_abs[:2].isfinite().all()


def test_strided_state_is_refused(target):
    with pytest.raises(ValueError, match="contiguous"):
        target.backend.step(random(target.device, 2, 3, 8)[..., ::2], None, None, STEP, KEY)


@pytest.mark.parametrize(
    ("dim", "level", "options"),
    [
        (20, 1, {"n_trajectories": 101}),
        (37, 9, {"n_trajectories": 21}),
        (5, 3, {"n_trajectories": 77, "variance_reduction": False, "sampler": "euler"}),
        (99, 2, {"n_trajectories": 11}),
    ],
)
def test_hessian_at_matches(target, dim, level, options):
    model = two_gaussians(dim)
    points = model.noisy_rows(2, level).to(target.device)
    actual, expected = (
        dg.hessian_at(model, points, level, backend=name, seed=2**64 - 1, **options)
        for name in (target.backend.name, "reference")
    )
    assert actual.device == target.device
    assert relative_error(actual, expected) < 1e-3
    assert relative_error(off_diagonal(actual), off_diagonal(expected)) < 1e-3


@pytest.mark.parametrize("trajectories", [23, 67], ids=["diagonal", "regression"])
def test_hessian_stats_match(target, trajectories):
    model = two_gaussians(7)
    anchors = model.rows(3).to(target.device)
    actual, expected = (
        dg.hessian_stats(model, anchors, levels=[1, 12], n_trajectories=trajectories, backend=name)
        for name in (target.backend.name, "reference")
    )
    assert actual.backend == target.backend.name and actual.mean.device == target.device
    for name in ("mean", "mean_abs", "std_abs", "floor"):
        assert relative_error(getattr(actual, name), getattr(expected, name)) < 1e-3


def test_hessian_is_near_the_exact_one(target):
    model = gaussian(6)
    points = model.noisy_rows(1, 5)
    actual = dg.hessian_at(model, points.to(target.device), 5, backend=target.backend.name)
    assert relative_error(actual, model.hessian(points, 5)) < 0.05
