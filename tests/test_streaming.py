import math
import pickle

import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from tests.exact import relative_error

both_backends = pytest.mark.parametrize("backend", ["reference", "cpu"])


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def noise(rows, **key):
    return dg.fused_step(torch.zeros(rows, 7), None, 0, 0, 1, **key)


@both_backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_step_follows_its_formula_for_a_strided_output(backend, dtype):
    x, output = randn(5, 1, 7), randn(5, 2, 7, seed=1).to(dtype)[:, 1:]
    expected = 0.9 * x - 0.3 * output.float() + 0.2 * noise(5, step=3, backend="reference")[:, None]
    assert dg.fused_step(x, output, torch.tensor(0.9), np.float32(-0.3), 0.2, step=3, backend=backend) is x
    torch.testing.assert_close(x, expected)


@both_backends
def test_the_output_may_be_a_view_of_x(backend):
    x = randn(9, 9)
    expected = 2 * x + 3 * x.T
    torch.testing.assert_close(dg.fused_step(x, x.T, 2, 3, 0, step=0, backend=backend), expected)
    torch.testing.assert_close(dg.fused_step(x, x, 2, 3, 0, step=0, backend=backend), 5 * expected)


def test_noise_is_standard_and_depends_on_seed_step_and_row_alone():
    keys = [{"step": 0}, {"step": 1}, {"step": 2**16}, {"step": 2**32 - 1}, {"step": 0, "seed": 1}]
    draws = torch.stack([noise(2000, **key).flatten() for key in keys])
    assert (draws.cov() - torch.eye(len(keys))).abs().max() < 0.05
    assert torch.equal(noise(10, step=1, first_row=30), noise(40, step=1)[30:])
    assert noise(0, step=0).shape == (0, 7)


def test_autograd_notices_the_write():
    x, weight = randn(2, 3), torch.ones(3, requires_grad=True)
    loss = (x * weight).sum()
    dg.fused_step(x, None, 2, 0, 0, step=0)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": torch.zeros(2, 3).double()}, TypeError, "float32 tensor, not a torch.float64"),
        ({"x": np.zeros((2, 3), "f")}, TypeError, "not a ndarray"),
        ({"x": torch.zeros(3)}, ValueError, r"shape \(rows"),
        ({"x": torch.zeros(3, 2).T}, ValueError, "contiguous"),
        ({"x": torch.zeros(2, 3, requires_grad=True)}, ValueError, "gradients"),
        ({"output": torch.zeros(2, 3).double()}, TypeError, "not a torch.float64"),
        ({"output": torch.zeros(1, 3)}, ValueError, "must match"),
        ({"output": torch.zeros(2, 3, device="meta")}, ValueError, "must match"),
        ({"output": None}, ValueError, "b must be 0"),
        ({"output": torch.full((2, 3), math.nan)}, FloatingPointError, "after step 0"),
        ({"a": math.nan}, ValueError, "a must be finite"),
        ({"c": 1e39}, ValueError, "c must be finite"),
        ({"b": torch.ones(2)}, TypeError, "b must be one real number"),
        ({"step": 2**32}, ValueError, "step must be"),
        ({"first_row": 2**32 - 1}, ValueError, "first_row must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"backend": "cuda"}, dg.BackendUnavailableError, "NVIDIA"),
    ],
)
def test_a_bad_step_is_refused(change, error, message):
    arguments = {"x": torch.zeros(2, 3), "output": torch.zeros(2, 3), "a": 1, "b": 1, "c": 1, "step": 0}
    with pytest.raises(error, match=message):
        dg.fused_step(**arguments | change)


@both_backends
@pytest.mark.parametrize("stack", [(), (3,)])
def test_updates_and_merges_equal_one_pass(backend, stack):
    rows = randn(*stack, 5, 200).mT + torch.linspace(100, 103, 200)[:, None]
    first, second, empty = (dg.StreamingCovariance(5, backend=backend) for _ in range(3))
    with torch.inference_mode():
        first.update(rows[..., :1, :])
    first.update(rows[..., :0, :]).update(rows[..., 1:70, :].numpy())
    second.update(rows[..., 70:, :])
    total = empty.merge(first).merge(pickle.loads(pickle.dumps(second))).merge(dg.StreamingCovariance(5))
    centred = rows.double() - rows.double().mean(dim=-2, keepdim=True)
    assert (total.count, first.count) == (200, 70)
    assert total.covariance.shape == (*stack, 5, 5)
    assert relative_error(total.covariance, centred.mT @ centred / 199) < 1e-5
    assert relative_error(total.mean, rows.double().mean(dim=-2)) < 1e-7
    assert relative_error(total.merge(total).covariance, 2 * centred.mT @ centred / 399) < 1e-5


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_rows_are_not_narrowed(dtype):
    small = np.random.default_rng(0).integers(0, 9, (50, 3))
    covariance = dg.StreamingCovariance(3).update((small + 10**10).astype(dtype)).covariance
    assert relative_error(covariance, np.cov(small.T)) < 1e-6


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda moments: moments.update(torch.zeros(3)), ValueError, r"shape \(S, 3\)"),
        (lambda moments: moments.update(torch.zeros(5, 4)), ValueError, r"shape \(S, 3\)"),
        (lambda moments: moments.update(torch.zeros(2, 5, 3)), ValueError, "leading shape"),
        (lambda moments: moments.update([[0, math.inf, 0]]), ValueError, "NaN or infinity"),
        (lambda moments: moments.update(torch.zeros(2, 3) * 1j), TypeError, "real numbers"),
        (lambda moments: moments.update([["a", "b", "c"]]), TypeError, "real numbers"),
        (lambda moments: moments.merge(dg.StreamingCovariance(4)), ValueError, "length 4"),
        (lambda moments: moments.merge(torch.eye(3)), TypeError, "not a Tensor"),
    ],
)
def test_refused_rows_change_nothing(call, error, message):
    moments = dg.StreamingCovariance(3).update(randn(4, 3))
    before = moments.covariance
    with pytest.raises(error, match=message):
        call(moments)
    assert moments.count == 4 and torch.equal(moments.covariance, before)


def test_a_covariance_that_does_not_exist_is_an_error():
    with pytest.raises(ValueError, match="2 or more rows, and there are 1"):
        _ = dg.StreamingCovariance(3).update(randn(1, 3)).covariance
    with pytest.raises(FloatingPointError, match="overflowed"):
        _ = dg.StreamingCovariance(1).update([[1e200], [-1e200]]).covariance


@pytest.mark.parametrize("as_number", [float, torch.tensor])
def test_the_step_compiles_as_one_graph_that_serves_every_step(as_number):
    def move(x, a, c, step):
        return dg.fused_step(x, x.sin(), a, -0.1, c, step=step, seed=2**64 - 1) + 1

    torch.compiler.reset()
    compiled, ours, plain = torch.compile(move, fullgraph=True, backend="aot_eager"), randn(5, 7), randn(5, 7)
    for step in range(12):
        numbers = (as_number(1 - step / 50), as_number(0.1 + step / 100), step)
        with torch.compiler.set_stance("fail_on_recompile" if step > 3 else "default"):
            torch.testing.assert_close(compiled(ours, *numbers), move(plain, *numbers))
    torch.testing.assert_close(ours, plain)
    with pytest.raises(FloatingPointError, match="after step 12"):
        compiled(ours.fill_(math.inf), *numbers[:2], 12)


@pytest.mark.parametrize("output", [None, randn(5, 14, seed=1)[:, ::2].half()])
def test_the_operator_keeps_torchs_contract(output):
    numbers = map(torch.tensor, (0.9, 0.0 if output is None else 0.3, 0.2))
    assert callable(dg.fused_step)
    checks = torch.library.opcheck(
        torch.ops.diffgraph_fast.fused_step, (randn(5, 7), output, *numbers, 3, 1, 2, 0, "auto", True)
    )
    assert set(checks.values()) == {"SUCCESS"}
