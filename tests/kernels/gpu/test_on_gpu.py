"""What only a real GPU can show."""

import pytest
import torch

from diffgraph_fast.kernels.finish import finished
from diffgraph_fast.kernels.interface import Fold, Moments, NoiseKey, Step, Tweedie
from diffgraph_fast.kernels.reference import ReferenceBackend
from diffgraph_fast.kernels.registry import get_backend
from tests.exact import relative_error


def run_level(backend, x):
    control = torch.zeros_like(x)
    moments, fold = (
        Moments.zeros(len(x), x.shape[2], "diagonal", x.device),
        Fold.zeros((x.shape[2],) * 2, x.device),
    )
    backend.step(x, None, control, Step(1.0, 0.0, 0.5, 0.5), NoiseKey(1, 2, 0))
    backend.step(x, x.flatten(0, 1).roll(1, 1).sin(), control, Step(1.0, 0.5, 0.5, 0.5), NoiseKey(1, 2, 1))
    backend.accumulate(moments, x, control)
    backend.fold(fold, finished(moments, Tweedie(2.0, -1.0, 0.5)))
    return fold.mean_abs.tril()


def assert_matches_reference(actual, shape):
    expected = run_level(ReferenceBackend(), torch.ones(shape, device=actual.device))
    assert relative_error(actual, expected) < 1e-5


@pytest.mark.parametrize("shape", [(1, 2**20, 20), (4096, 256, 20), (70000, 16, 3), (8, 256, 784)])
def test_full_grids_match_and_repeat_exactly(gpu, shape):
    first, second = (run_level(gpu.backend, torch.ones(shape, device=gpu.device)) for _ in range(2))
    assert torch.equal(first, second)
    assert_matches_reference(first, shape)


def test_these_tests_can_run():
    assert_matches_reference(
        run_level(get_backend("cpu", torch.device("cpu")), torch.ones(2, 60, 5)), (2, 60, 5)
    )


def test_nothing_synchronises(gpu):
    x = torch.ones(2, 600, 20, device=gpu.device)
    torch.cuda.set_sync_debug_mode("error")
    try:
        run_level(gpu.backend, x)
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_kernels_wait_their_turn_on_the_current_stream(gpu):
    x = torch.zeros(2, 600, 20, device=gpu.device)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        # A kernel on any other stream would overtake this, and see zeros.
        torch.cuda._sleep(10**9)
        actual = run_level(gpu.backend, x.fill_(1.0))
    torch.cuda.synchronize()
    assert_matches_reference(actual, x.shape)


def test_kernels_follow_their_tensors_to_another_device(gpu):
    if torch.cuda.device_count() < 2:
        pytest.skip("there is only one GPU")
    other = torch.device("cuda", (gpu.device.index + 1) % torch.cuda.device_count())
    actual = run_level(gpu.backend, torch.ones(2, 600, 20, device=other))
    assert torch.cuda.current_device() == gpu.device.index
    assert_matches_reference(actual, (2, 600, 20))
