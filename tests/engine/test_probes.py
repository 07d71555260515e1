"""The default sampler, against closed forms."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffgraph_fast as dg
from benchmarks.exact_models import (
    Gaussian,
    Torus,
    lattice_covariance,
    noised,
    plane_covariance,
    unstructured_covariance,
)
from diffgraph_fast.engine.directions import Directions
from diffgraph_fast.engine.job import Job
from diffgraph_fast.engine.settings import Options
from tests.exact import (
    chain_covariance,
    framed_lattice,
    off_diagonal,
    relative_error,
    switching_pixels,
    two_gaussians,
)

pytestmark = pytest.mark.filterwarnings("error")


def error_and_calls(model, level, count=16, **options):
    """The relative error off the diagonal, and the calls for each point, which a fused model does not see."""
    points = noised(model.rows(count, seed=7), level)
    job = Job.of(model, points, Options(levels=[level], seed=7, **options))
    with job.running():
        found = job.hessians(None)
    exact = off_diagonal(model.hessian(level)).expand_as(found)
    return relative_error(off_diagonal(found), exact), job.meter.calls / count


def error_over_floor(stats, exact):
    """Off the diagonal, for one anchor."""
    return float(off_diagonal(stats.mean[0] - exact).abs().sum() / off_diagonal(stats.floor[0]).sum())


@given(dim=st.integers(1, 200), seed=st.integers(0, 2**64 - 1))
def test_all_the_directions_together_are_orthogonal_and_sum_to_zero(dim, seed):
    directions = Directions(seed, 3, 2, dim, torch.device("cpu"))
    design = directions.of(slice(0, 2), slice(0, directions.size))
    assert (design @ design.mT / directions.size - torch.eye(design.shape[1])).abs().max() < 1e-5
    assert design.mean(dim=2).abs().max() < 1e-5


@pytest.mark.parametrize("dim", [1, 2, 20, 109])
@pytest.mark.parametrize("level", [0, 9, 30, 200])
def test_few_variables_get_the_exact_answer_at_its_cost(dim, level):
    model = two_gaussians(dim, dim**-0.5)
    points = model.noisy_rows(16, level)
    assert (
        relative_error(dg.hessian_at(model, points, level, check=False), model.hessian(points, level)) < 3e-3
    )
    assert model.calls / 16 < min(2 * dim + 10, 116)


@pytest.mark.parametrize("level", [2, 9, 30])
def test_a_shuffled_lattice(level):
    error, calls = error_and_calls(Gaussian(lattice_covariance(20, seed=3)), level)
    assert error < 0.03 and calls < 128


def hub_covariance(dim):
    precision = torch.eye(dim)
    precision[7, :7] = precision[7, 8:] = precision[:7, 7] = precision[8:, 7] = 0.8 / dim**0.5
    return torch.linalg.inv(precision)


@pytest.mark.parametrize(
    "covariance",
    [
        plane_covariance(3, 8),
        0.05**2 * chain_covariance(8),
        0.05**2 * chain_covariance(200),
        1e6 * chain_covariance(3),
        plane_covariance(12, 300),
        lattice_covariance(16) + 20 * plane_covariance(5, 256),
        hub_covariance(200),
    ],
    ids=["3 in 8", "narrow", "narrow and long", "wide", "12 in 300", "sparse and low rank", "a hub"],
)
@pytest.mark.parametrize("level", [2, 15])
def test_thin_badly_scaled_and_dense_hessians(covariance, level):
    # The last points are not among the pilot's.
    error, calls = error_and_calls(Gaussian(covariance), level, 20)
    assert error < 0.05 and calls < 128


def test_with_no_structure_the_floor_is_the_error_and_a_warning_names_the_remedy():
    model = Gaussian(unstructured_covariance(500, seed=2))
    with pytest.warns(UserWarning, match="mostly sampling error.*tolerance="):
        stats = dg.hessian_stats(model, model.rows(1), levels=[9])
    assert 0.8 < error_over_floor(stats, model.hessian(9)) < 1.25
    with pytest.warns(UserWarning, match="mostly sampling error"):
        assert error_and_calls(model, 9, 2)[0] < 1


def test_the_floor_is_the_error_off_the_partners_too():
    model = Gaussian(lattice_covariance(16, seed=4))
    stats = dg.hessian_stats(model, model.rows(1), levels=[30])
    assert 0.7 < error_over_floor(stats, model.hessian(30)) < 1.4


def test_the_floor_covers_rounding_when_nearly_all_directions_are_probed():
    model = Gaussian(chain_covariance(120))
    stats = dg.hessian_stats(lambda x, t: model(x, t).half(), model.rows(1), levels=[9], check=False)
    assert 0.5 < error_over_floor(stats, model.hessian(9)) < 1.4


def test_independent_pixels_get_no_edge():
    model = switching_pixels(150, seed=8)
    assert not dg.select_graph(dg.hessian_stats(model, model.rows(16), levels=[3, 20])).any()


def test_a_tolerance_is_met_with_the_calls_that_it_needs():
    dense, sparse = Gaussian(unstructured_covariance(600, seed=1)), Gaussian(lattice_covariance(16))
    error, calls = error_and_calls(dense, 9, 2, tolerance=0.05)
    assert error < 0.05 and calls < 620
    error, fewer = error_and_calls(dense, 9, 2, tolerance=0.9)
    assert error < 0.9 and fewer < 0.7 * calls
    error, calls = error_and_calls(sparse, 9, tolerance=0.05)
    assert error < 0.05 and calls < 128
    assert error_and_calls(sparse, 30, 2, tolerance=1e-3)[0] < 1e-3


def test_a_tolerance_that_rounding_forbids_is_announced():
    model = Gaussian(chain_covariance(10))
    with pytest.warns(UserWarning, match=r"rounding.*tolerance=0.0001 is not met"):
        dg.hessian_at(lambda x, t: model(x, t).bfloat16(), model.rows(2), 9, tolerance=1e-4)


@pytest.mark.parametrize(
    ("options", "sampler"),
    [
        ({}, "probes"),
        ({"tolerance": 0.01}, "probes"),
        ({"n_trajectories": 200}, "midpoint"),
        ({"variance_reduction": False}, "midpoint"),
        ({"sampler": "euler"}, "euler"),
    ],
)
def test_the_statistics_name_the_sampler_and_count_its_calls(options, sampler, tmp_path):
    model = Gaussian(chain_covariance(130, 0.9))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The kernels lack nan_to_num, so every call reaches the model.
        stats = dg.hessian_stats(
            lambda x, t: model(x.nan_to_num(), t), model.rows(2), levels=[3, 4], check=False, **options
        )
    stats.save(tmp_path / "stats")
    stats = dg.load_stats(tmp_path / "stats")
    # A few more rows measure the model's memory, and try to trace it.
    assert stats.sampler == sampler and 0 <= model.calls - stats.n_calls < 20


def test_each_anchor_keeps_its_own_condition():
    scales = torch.linspace(0.5, 2, 18)
    matrix = -torch.linalg.inv(chain_covariance(130)).float()
    model = dg.conditioned(lambda x, t, scale: scale[:, None] * x @ matrix, scale=scales)
    found = dg.hessian_at(model, torch.zeros(18, 130), 5, prediction="score")
    assert relative_error(found, scales[:, None, None] * matrix) < 1e-3


def test_pairs_are_found_on_a_shuffled_lattice_and_kept_by_a_checkpoint(tmp_path):
    model, options = Torus(36, seed=9), {"levels": [2, 9], "checkpoint": tmp_path}
    anchors = model.rows(16)
    model.calls = 0
    stats = dg.pair_stats(model, anchors, **options)
    assert model.calls < 128 * 16 * 2 and len(stats.pairs) < 12 * model.dim
    graph = dg.select_graph(stats)
    assert graph.nnz == 4 * model.dim and graph[tuple(model.edges().T.numpy())].all()
    (tmp_path / "level-9.safetensors").unlink()
    resumed = dg.pair_stats(model, anchors, **options)
    assert torch.equal(resumed.pairs, stats.pairs) and relative_error(resumed.mean, stats.mean) < 1e-3


def test_with_few_variables_the_pairs_that_are_found_are_those_that_matter():
    model = Gaussian(torch.block_diag(chain_covariance(2), torch.eye(3), chain_covariance(2)))
    assert dg.pair_stats(model, model.rows(4), levels=[5]).pairs.tolist() == [[0, 1], [5, 6]]


@pytest.mark.parametrize("call", [dg.hessian_stats, dg.pair_stats])
def test_a_pilot_chooses_a_few_levels_for_any_model(call):
    model, truth = framed_lattice((12, 12), 2)
    stats = call(model, model.rows(16), levels="auto")
    assert 0 < len(stats.levels) < 10 and dg.metrics.hamming_distance(truth, dg.select_graph(stats)) == 0


def test_tf32_is_off_during_probes_and_put_back():
    model, seen = Gaussian(chain_covariance(3)), set()

    def watched(x, t):
        seen.add(torch.backends.cudnn.conv.fp32_precision)
        return model(x, t)

    before = torch.backends.cudnn.conv.fp32_precision
    dg.hessian_stats(watched, model.rows(2), levels=[4])
    assert seen == {"ieee"} and torch.backends.cudnn.conv.fp32_precision == before != "ieee"


def test_long_work_says_early_how_long_it_will_take(monkeypatch, caplog):
    model = Gaussian(chain_covariance(3))
    monkeypatch.setattr("diffgraph_fast.engine.meter.time.monotonic", lambda: float(model.calls))
    dg.hessian_stats(model, model.rows(100), check=False, backend="reference", progress=False)
    assert not caplog.messages
    dg.hessian_stats(model, model.rows(100), check=False, backend="reference")
    (message,) = caplog.messages
    assert "model calls will take about" in message
