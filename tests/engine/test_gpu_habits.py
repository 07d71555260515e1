"""What models and libraries do on a GPU, reproduced on a CPU."""

import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from diffgraph_fast.engine import memory
from tests.exact import gaussian

TRUTH = gaussian(3)


def run(model, **options):
    return dg.hessian_stats(model, TRUTH.rows(4), levels=[2, 6], n_trajectories=32, **options)


def test_a_model_that_returns_the_same_buffer(tmp_path, recwarn):
    buffer = torch.empty(4096, 3)

    def graphed(x, t):
        return buffer[: len(x)].copy_(TRUTH(x, t))

    for _ in range(2):
        assert torch.equal(run(graphed, checkpoint=tmp_path).mean, run(TRUTH).mean)
    assert not recwarn


class Scaled(nn.Module):
    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.register_buffer("stored", torch.ones(1).to(dtype))
        self.error = 0.0

    def forward(self, x, t):
        return TRUTH(x, t) * self.stored.to(x.dtype) * (1 + self.error)


def test_a_checkpoint_allows_for_tf32(tmp_path):
    model = Scaled()
    first, model.error = run(model, checkpoint=tmp_path), 1e-3
    assert torch.equal(run(model, checkpoint=tmp_path).mean, first.mean)
    model.error = 0.02
    with pytest.raises(ValueError, match="differs in its model"):
        run(model, checkpoint=tmp_path)


def test_float8_storage_is_not_the_inputs_type():
    assert torch.equal(run(Scaled(torch.float8_e4m3fn)).mean, run(TRUTH).mean)


@pytest.mark.parametrize("message", ["TorchScript: CUDA out of memory.", "CUBLAS_STATUS_ALLOC_FAILED"])
def test_out_of_memory_as_a_plain_error(message):
    def cramped(x, t):
        if len(x) > 20:
            raise RuntimeError(message)
        return TRUTH(x, t)

    torch.testing.assert_close(run(cramped).mean, run(TRUTH).mean, rtol=1e-3, atol=1e-3)


def test_a_gpu_batch_fits_a_grid_axis():
    footprint, whole = memory.Footprint(0, 0, 1, 1), memory.Tile(1000, 5000)
    anchors, trajectories = memory.choose_tile(footprint, 2**40, whole, torch.device("cuda"), 2**32)
    assert 10_000 < anchors * trajectories <= 65_535


def test_mps_is_refused_before_training():
    with pytest.raises(ValueError, match=r"float64.*device='cpu'"):
        dg.DiffusionGraph(device="mps").fit(TRUTH.rows(20))
