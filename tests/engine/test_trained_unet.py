"""The U-Net in ``examples/mnist-unet``, against its own Jacobian."""

import pytest
import torch

import diffgraph_fast as dg
from benchmarks.exact_models import noised
from benchmarks.rounding import with_rounded_convolutions
from benchmarks.trained_unet import TOUCHING, errors, level_at, unet, unseen_digits
from diffgraph_fast.engine.job import Job
from diffgraph_fast.engine.settings import Options
from tests.exact import off_diagonal

pytestmark = pytest.mark.filterwarnings("error::diffgraph_fast.helpers.trouble.Note")


@pytest.fixture(scope="module")
def model():
    return unet()


@pytest.fixture(scope="module")
def first_anchor(model):
    """A level, and the exact Hessian at the first digit, noised as `hessian_stats` does it."""
    level, digit = level_at(model.schedule, 0.25), unseen_digits(8)[:1]
    job = Job.of(model, digit, Options())
    point = job.noised(job.rows, level).view_as(digit)
    return level, point, dg.hessian_at(model, point, level, sampler="autograd")


@pytest.mark.parametrize("precision", ["float32", "tf32", "float16"])
def test_a_hessian_from_about_a_hundred_calls(model, first_anchor, precision):
    level, point, exact = first_anchor
    model = model if precision == "float32" else with_rounded_convolutions(model, precision)
    points = torch.cat([point, noised(unseen_digits(5), level, model.schedule)])
    _, touching, variance = errors(
        dg.hessian_at(model, points, level)[:1], exact, model.schedule.sigma[level]
    )
    assert touching < 0.15 and variance < 0.05

    stats = dg.hessian_stats(model, unseen_digits(8)[:1], levels=[level], check=False)
    error, floor = (stats.mean - exact).abs(), stats.floor
    assert 0.6 < off_diagonal(error).sum() / off_diagonal(floor).sum() < 1.3
    assert error[0].trace() < 1.3 * floor[0].trace()


def test_the_graph_is_between_touching_pixels(model):
    stats = dg.hessian_stats(model, unseen_digits(16), levels=[level_at(model.schedule, 0.25)])
    graph = dg.select_graph(stats)
    touching = graph[tuple(TOUCHING.T.numpy())].sum()
    assert stats.n_calls < 128 * 16 and touching > 300 and touching > 0.97 * graph.sum() / 2
