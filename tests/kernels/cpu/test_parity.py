import ctypes
import shutil

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from diffgraph_fast import BackendUnavailableError
from diffgraph_fast.kernels import abi, cpu, registry
from diffgraph_fast.kernels.cpu import INSTRUCTION_SETS, CpuBackend
from diffgraph_fast.kernels.finish import finished, mirror_lower
from diffgraph_fast.kernels.interface import Fold, Moments, NoiseKey, Step, Tweedie
from diffgraph_fast.kernels.reference import ReferenceBackend
from diffgraph_fast.kernels.selfcheck import parity_error
from tests.exact import relative_error
from tests.kernels.cpu.builds import sixteen_lanes
from tests.kernels.ridge import ridge_problem, ridge_solution

CPU = torch.device("cpu")


@pytest.fixture(params=INSTRUCTION_SETS, scope="module")
def native(request, tmp_path_factory):
    if request.param in INSTRUCTION_SETS[: CpuBackend().library.dg_instruction_set() + 1]:
        return CpuBackend(request.param)
    if request.param != "avx512" or shutil.which("g++") is None:
        pytest.skip(f"this processor has no {request.param}")
    backend = CpuBackend("portable")
    backend.library = ctypes.CDLL(str(sixteen_lanes(tmp_path_factory)))
    return backend


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def streamed(backend, x, control, kind, sizes, pairs=None):
    moments = Moments.zeros(len(x), x.shape[2], kind, CPU, pairs)
    for part, control_part in zip(x.split(sizes, 1), control.split(sizes, 1), strict=True):
        backend.accumulate(moments, part.contiguous(), None if kind == "none" else control_part.contiguous())
    return moments


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 300), st.sampled_from([1, 3, 4, 20, 37, 785, 1030])),
    dtype=st.sampled_from([torch.float32, torch.float16, torch.bfloat16, torch.float64]),
    noise=st.sampled_from([0.0, 0.3]),
    weighted=st.booleans(),
)
def test_step_matches_reference_on_strided_output(native, shape, dtype, noise, weighted):
    output = randn(shape[0] * shape[1], 2 * shape[2], seed=1).to(dtype)[:, ::2]
    weights, results = randn(shape[0], shape[2], seed=3).tanh() if weighted else None, []
    for backend in (native, ReferenceBackend()):
        x, control = randn(*shape), randn(*shape, seed=2)
        backend.step(
            x, output, control, Step(0.9, -0.4, noise, 2 * noise), NoiseKey(9, 4, 2, 11, 1000), weights
        )
        results.append(torch.stack([x, control]))
    torch.testing.assert_close(*results, atol=3e-6, rtol=1e-6)


@pytest.mark.parametrize("dim", [1, 3, 37, 130])
def test_moments_match_float64_far_from_zero(native, dim):
    control = randn(2, 1001, dim, seed=1)
    x = 1e4 + randn(2, 1001, dim) + control.flip(2)
    exact = torch.stack([torch.cov(rows.T) * 1000 for rows in torch.cat([x, control], dim=2).double()])
    for backend in (native, ReferenceBackend()):
        moments = streamed(backend, x, control, "regression", [1, 613, 387])
        assert moments.count == 1001
        assert relative_error(moments.mean[:, 0], x.double().mean(dim=1)) < 1e-14
        assert relative_error(mirror_lower(moments.xx), exact[:, :dim, :dim]) < 1e-6
        assert relative_error(mirror_lower(moments.ll), exact[:, dim:, dim:]) < 1e-6
        assert relative_error(moments.xl, exact[:, :dim, dim:]) < 1e-6


@given(
    dim=st.sampled_from([1, 3, 64, 131]),
    count=st.sampled_from([1, 9, 2100]),
    kind=st.sampled_from(["none", "diagonal"]),
)
def test_listed_pairs_match_float64_far_from_zero(native, dim, count, kind):
    control = randn(2, 203, dim, seed=1)
    x = 1e4 + randn(2, 203, dim) + control.flip(2)
    pairs = torch.randint(dim, (count, 2), generator=torch.Generator().manual_seed(0), dtype=torch.int32)
    centred = [rows.double() - rows.double().mean(dim=1, keepdim=True) for rows in (x, control)]
    xx, ll = ((rows.mT @ rows)[:, pairs[:, 0], pairs[:, 1]] for rows in centred)
    for backend in (native, ReferenceBackend()):
        moments = streamed(backend, x, control, kind, [1, 131, 71], pairs)
        torch.testing.assert_close(moments.xx, xx, atol=1e-4, rtol=1e-6)
        if kind == "diagonal":
            torch.testing.assert_close(moments.ll, ll, atol=1e-4, rtol=1e-6)
            assert relative_error(moments.gap, torch.sub(*centred).square().sum(dim=1)) < 1e-6


@given(anchors=st.integers(1, 3), dim=st.integers(1, 70), kind=st.sampled_from(["none", "diagonal"]))
def test_fold_matches_the_formulas(native, anchors, dim, kind):
    control = randn(anchors, 300, dim, seed=1)
    x = randn(anchors, 300, dim) + 2 * control
    expected, floors = [], []
    for rows in torch.cat([x, control], dim=2).double():
        (xx, xl), (_, ll) = (half.chunk(2, dim=1) for half in torch.cov(rows.T).chunk(2))
        controlled = kind == "diagonal"
        entries = 3 * (xx - controlled * ll)
        expected.append(entries + (controlled * 3 * 0.9 - 7) * torch.eye(dim))
        explained = controlled * ll.diagonal()
        whole = explained + (xx - controlled * (2 * xl - ll)).diagonal()
        squares = whole.outer(whole) - explained.outer(explained)
        own = entries.square() / (18 if controlled else 9)
        squares += torch.where(torch.eye(dim, dtype=torch.bool), squares, own)
        floors.append(3 * (2 / torch.pi * squares / 299).sqrt())
    expected, floor = torch.stack(expected).tril(), torch.stack(floors).mean(dim=0).tril()
    for backend in (native, ReferenceBackend()):
        fold = Fold.zeros((dim, dim), CPU)
        for _ in range(2):
            backend.fold(
                fold, finished(streamed(backend, x, control, kind, [290, 10]), Tweedie(3.0, -7.0, 0.9))
            )
        spread, size = torch.var_mean(expected.abs(), dim=0, correction=0)
        actual = torch.stack([fold.mean, fold.mean_abs, fold.m2_abs / fold.count, fold.floor]).tril()
        torch.testing.assert_close(
            actual, torch.stack([expected.mean(dim=0), size, spread, floor]), atol=1e-4, rtol=1e-4
        )


@given(dim=st.sampled_from([1, 7, 70]), length=st.sampled_from([40, 61, 112]), slots=st.integers(1, 32))
def test_the_regression_on_partners_solves_each_rows_ridge_problem(native, dim, length, slots):
    problem = ridge_problem(2, dim, length, slots)
    for backend in (native, ReferenceBackend()):
        for actual, expected in zip(backend.regress(*problem), ridge_solution(*problem), strict=True):
            torch.testing.assert_close(actual.double(), expected, atol=2e-4, rtol=1e-4)


@given(dim=st.integers(1, 9), length=st.sampled_from([1, 15, 112]), count=st.sampled_from([0, 1, 5000]))
def test_listed_products_are_entries_of_the_whole_product(native, dim, length, count):
    left, right = randn(3, dim, length), randn(3, dim, length, seed=1)
    pairs = torch.randint(dim, (count, 2), generator=torch.Generator().manual_seed(0), dtype=torch.int32)
    expected = (left.double() @ right.double().mT)[:, pairs[:, 0], pairs[:, 1]]
    for backend in (native, ReferenceBackend()):
        torch.testing.assert_close(
            backend.listed_products(left, right, pairs).double(), expected, atol=2e-5, rtol=1e-5
        )


@pytest.mark.parametrize("own_threads", [False, True])
def test_threads_change_no_bit(native, threads, monkeypatch, own_threads):
    if own_threads:
        monkeypatch.setattr(cpu, "torch_thread_pool", lambda: None)
    results = []
    for count in (1, 3):
        threads(count)
        x, control = torch.zeros(1, 300, 261), torch.zeros(1, 300, 261)
        native.step(x, None, control, Step(1.0, 0.0, 1.0, 0.5), NoiseKey(1, 1, 1))
        moments = streamed(native, x, control, "diagonal", [300])
        results.append(
            torch.cat([part.flatten() for part in (x, moments.mean, moments.xx.tril(), moments.gap)])
        )
    assert torch.equal(*results)


@pytest.mark.parametrize("dim", [1, 32, 75])
def test_symmetrised_matrices_match_the_reference(native, dim):
    matrices, variances = randn(2, dim, dim), (4 * randn(2, dim, seed=1)).exp()
    expected = ReferenceBackend().symmetrised(matrices.double(), variances.double())
    torch.testing.assert_close(native.symmetrised(matrices, variances), expected, rtol=1e-5, atol=1e-6)


def test_a_missing_library_is_announced_or_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(abi, "library_path", lambda name: tmp_path / "absent.so")
    monkeypatch.setattr(registry, "_checked", registry._checked.__wrapped__)
    with pytest.warns(RuntimeWarning, match=r"slow path.*C\+\+17 compiler"):
        assert registry.get_backend("auto", CPU).name == "reference"
    with pytest.raises(BackendUnavailableError, match="cpu backend cannot run"):
        registry.get_backend("cpu", CPU)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 5, 2, 15), (2, 26, 7, 131), (2, 50, 50, 64)])
def test_row_products(native, shape):
    batch, rows, others, length = shape
    left, right = randn(batch, rows, length), randn(batch, others, length, seed=1)
    for other in (right, left):
        assert relative_error(native.row_products(left, other), left.double() @ other.double().mT) < 1e-6


@pytest.mark.parametrize(
    ("right", "error"),
    [
        (torch.ones(2, 3, 8).bfloat16(), TypeError),
        (torch.ones(2, 3, 7), ValueError),
        (torch.ones(2, 8, 3).mT, ValueError),
    ],
    ids=["type", "size", "layout"],
)
def test_a_wrong_array_never_reaches_native_code(right, error):
    with pytest.raises(error, match="native kernel needs"):
        cpu.CpuBackend().row_products(torch.ones(2, 3, 8), right)


def test_the_self_check_sees_a_fused_models_noise(monkeypatch):
    run, backend, device = cpu.CpuModel.run, cpu.CpuBackend(), torch.device("cpu")
    assert parity_error(backend, device) < 1e-5

    def quieter(self, x, control, points, steps, *rest):
        run(self, x, control, points, [step._replace(c=0.9 * step.c) for step in steps], *rest)

    monkeypatch.setattr(cpu.CpuModel, "run", quieter)
    assert parity_error(backend, device) > 0.01
