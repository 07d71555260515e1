"""Arrays of more than 2^31 elements. On the CPU they are sparse files, and only the last programs run."""

import math

import pytest
import torch

from diffgraph_fast.kernels.interface import Moments, NoiseKey, Step
from diffgraph_fast.kernels.philox import normals
from tests.exact import relative_error

SHAPE = (2**18 + 2, 256, 32)


@pytest.fixture
def huge(target, tmp_path):
    size = math.prod(SHAPE)
    if target.device.type == "cuda":
        if torch.cuda.mem_get_info(target.device)[0] < 6 * size:
            pytest.skip("the GPU has less than 12 GiB free")
        return torch.zeros(SHAPE, device=target.device)
    path = tmp_path / "sparse"
    with path.open("wb") as file:
        file.truncate(4 * size)
    array = torch.from_file(str(path), shared=True, size=size, dtype=torch.float32)
    path.unlink()
    return array.view(SHAPE)


@pytest.fixture
def last_program_only(target, monkeypatch):
    if target.device.type == "cpu" and target.backend.name == "cuda":
        target.backend.library.shim_run_last_blocks(1)
        yield
        target.backend.library.shim_run_last_blocks(-1)
        return
    if target.device.type == "cpu":
        from triton.runtime.interpreter import interpreter_builder

        launch = target.backend.launch

        def launch_last(kernel, programs, *arguments, **options):
            def point_at_last(*index):
                interpreter_builder.grid_idx = (programs - 1, 0, 0)

            monkeypatch.setattr(interpreter_builder, "set_grid_idx", point_at_last)
            launch(kernel, 1, *arguments, **options)

        monkeypatch.setattr(target.backend, "launch", launch_last)
    yield


def test_step_reaches_the_end_of_its_state(target, huge, last_program_only):
    target.backend.step(huge, None, None, Step(0.0, 0.0, 1.0), NoiseKey(1, 2, 3))
    expected = normals(NoiseKey(1, 2, 3, SHAPE[0] - 1, SHAPE[1] - 1), 1, 1, SHAPE[2], target.device)
    assert relative_error(huge[-1, -1], expected[0, 0]) < 1e-6


def test_step_reaches_the_end_of_a_strided_output(target, huge):
    output = huge.as_strided((3, 2), (2**30, 1))
    output.copy_(torch.arange(1.0, 7.0).view(3, 2))
    for strided in (output, output.T):
        x = torch.zeros(1, *strided.shape, device=target.device)
        target.backend.step(x, strided, None, Step(0.0, 1.0, 0.0), NoiseKey(0, 0, 0))
        assert torch.equal(x[0], strided)


def test_moments_reach_the_last_anchor(target, huge, last_program_only):
    x = huge.view(-1, 4096, 2)
    x[-1] = torch.randn(4096, 2, generator=torch.Generator().manual_seed(0)) + 3
    moments = Moments.zeros(len(x), 2, "none", target.device)
    target.backend.accumulate(moments, x, None)
    assert relative_error(moments.xx[-1].tril(), 4095 * x[-1].double().T.cov().tril()) < 1e-6
    pairs = torch.tensor([[1, 0]], dtype=torch.int32, device=target.device)
    listed = Moments.zeros(len(x), 2, "none", target.device, pairs)
    target.backend.accumulate(listed, x, None)
    assert abs(listed.xx[-1, 0] - moments.xx[-1, 1, 0]) < 1e-3
