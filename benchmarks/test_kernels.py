"""The kernels alone, against eager PyTorch."""

import pytest
import torch

from diffgraph_fast.kernels.finish import mirror_lower
from diffgraph_fast.kernels.interface import Moments, NoiseKey, Step
from diffgraph_fast.kernels.registry import get_backend
from tests.exact import relative_error


@pytest.mark.parametrize("which", ["ours", "eager"])
def test_step(which, timed, device, size):
    backend, rows = get_backend("auto", device), size(2**20 if device.type == "cuda" else 8192, 1024)
    x, output = torch.ones(1, rows, 20, device=device), torch.full((rows, 20), 2.0, device=device)

    def step():
        if which == "ours":
            backend.step(x, output, None, Step(0.5, 0.25, 0.1), NoiseKey(0, 1, 1))
        else:
            x.mul_(0.5).add_(output, alpha=0.25).add_(torch.randn_like(x), alpha=0.1)

    step()
    assert (x.mean().item(), x.std().item()) == pytest.approx((1.0, 0.1), abs=0.005)
    timed(f"step {which}", step, x.numel(), rounds=200)


@pytest.mark.parametrize("which", ["ours", "stored"])
@pytest.mark.parametrize(("dim", "anchors"), [(20, 128), (784, 4)])
def test_moments(dim, anchors, which, timed, device, size):
    backend = get_backend("auto", device)
    chunks = [torch.randn(anchors, size(1000, 20), dim, device=device) + shift for shift in range(5)]

    def comoments():
        if which == "stored":
            samples = torch.cat(chunks, dim=1)
            samples -= samples.mean(dim=1, keepdim=True)
            return samples.mT @ samples
        moments = Moments.zeros(anchors, dim, "none", device)
        for chunk in chunks:
            backend.accumulate(moments, chunk, None)
        return mirror_lower(moments.xx)

    samples = torch.cat(chunks, dim=1)[0].double()
    assert relative_error(comoments()[0], torch.cov(samples.T) * (len(samples) - 1)) < 1e-5
    timed(f"moments {dim} {which}", comoments, rounds=15)
