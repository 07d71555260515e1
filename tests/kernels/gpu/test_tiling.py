"""The launches that both GPU backends make: enough programs, and bounded scratch memory."""

import itertools

import pytest
import torch

from diffgraph_fast.kernels.interface import Moments
from diffgraph_fast.kernels.tiled import TiledBackend, ceil_div


class Recorder(TiledBackend):
    launch_step = launch_pairs = launch_fold = None

    def launch_sums(self, sums, rows, slices):
        assert (slices.number - 1) * slices.rows < rows.shape[1] <= slices.number * slices.rows

    def launch_products(self, target, left, right, part, earlier, slices, tile):
        anchors, rows, dim = left.rows.shape
        assert (slices.number - 1) * slices.rows < rows <= slices.number * slices.rows
        side = ceil_div(dim, tile)
        self.programs = slices.number * anchors * side * (side + 1) // 2
        self.scratch = 0 if slices.number == 1 else target.nbytes + target[0].nbytes


def recorded(anchors, rows, dim):
    x, backend = torch.empty(anchors, rows, dim, device="meta"), Recorder()
    backend.accumulate(Moments.zeros(anchors, dim, "none", x.device), x, None)
    return backend


@pytest.mark.parametrize("shape", [(1, 2**20, 20), (4096, 256, 20), (1, 2**20, 784), (16, 256, 784)])
def test_moments_have_a_thousand_programs(shape):
    assert recorded(*shape).programs >= 1000


def test_scratch_is_bounded():
    for anchors, rows, dim in itertools.product([1, 5, 512], [1, 513, 5000, 2**20], [1, 96, 128, 784, 1984]):
        assert recorded(anchors, rows, dim).scratch <= min(96 * 2**20, 1.5 * 4 * anchors * rows * dim)
