import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from benchmarks.exact_models import Gaussian, lattice_covariance, noised, plane_covariance
from tests.exact import (
    PAPER,
    Mixture,
    chain_covariance,
    gaussian,
    off_diagonal,
    relative_error,
    two_gaussians,
)


@pytest.mark.parametrize("level", [*range(31), 100, 499])
def test_gaussian_is_within_three_percent_at_every_level(level):
    model = gaussian(20, 0.8)
    points = model.noisy_rows(1, level, seed=level)
    estimate = dg.hessian_at(model, points, level, n_trajectories=8192, seed=level)
    assert relative_error(estimate, model.hessian(points, level)) < 0.03


@pytest.mark.parametrize("level", [2, 12, 30])
def test_converges_on_a_mixture(level):
    model = two_gaussians(6, separation=0.6)
    points = model.noisy_rows(4, level, seed=5)
    errors = [
        relative_error(
            dg.hessian_at(model, points, level, n_trajectories=count), model.hessian(points, level)
        )
        for count in (128, 32768)
    ]
    assert errors[1] < min(0.02, errors[0] / 3)


def test_midpoint_beats_the_papers_recipe_at_every_level_with_fifty_times_fewer_calls():
    ours, papers = two_gaussians(20, 0.25, (0.75, -0.3)), two_gaussians(20, 0.25, (0.75, -0.3))
    for level in range(1, 31):
        points = ours.noisy_rows(2, level, seed=100 + level)
        exact = off_diagonal(ours.hessian(points, level))
        default = dg.hessian_at(ours, points, level, sampler="midpoint", check=False)
        recipe = dg.hessian_at(papers, points, level, sampler="ddpm", variance_reduction=False, check=False)
        assert relative_error(off_diagonal(default), exact) < relative_error(off_diagonal(recipe), exact)
    assert papers.calls >= 50 * ours.calls


def exact_chain_hessian(covariance, level, sampler):
    """The covariance recursion of each chain on a Gaussian, written in x with the paper's betas."""
    betas = np.linspace(0.001, 0.2, 500)
    signal, identity = np.cumprod(1 - betas), torch.eye(len(covariance), dtype=torch.float64)
    spread = 0 * identity
    for k in range(level, -1, -1):
        precision = torch.linalg.inv(signal[k] * covariance + (1 - signal[k]) * identity)
        gain = (identity - betas[k] * precision) / np.sqrt(1 - betas[k])
        noise = betas[k] * (k > 0) if sampler == "ddpm" else betas[k] / (1 - betas[k])
        spread = gain @ spread @ gain.T + noise * identity
    return signal[level] / (1 - signal[level]) ** 2 * spread - identity / (1 - signal[level])


@pytest.mark.parametrize("sampler", ["ddpm", "euler"])
@pytest.mark.parametrize("level", [1, 7, 30])
def test_chains_match_their_own_covariance_recursion(sampler, level):
    estimate = dg.hessian_at(gaussian(4), torch.ones(1, 4), level, sampler=sampler, n_trajectories=30_000)[0]
    exact = exact_chain_hessian(chain_covariance(4), level, sampler)
    assert relative_error(estimate, exact) < 0.01
    assert relative_error(off_diagonal(estimate), off_diagonal(exact)) < 0.02


def test_plain_sampling_matches_the_recursion_too():
    estimate = dg.hessian_at(
        gaussian(4), torch.ones(1, 4), 30, sampler="ddpm", variance_reduction=False, n_trajectories=60_000
    )
    assert relative_error(estimate[0], exact_chain_hessian(chain_covariance(4), 30, "ddpm")) < 0.06


def test_the_partners_control_finds_a_long_chain():
    model = gaussian(300)
    stats = dg.hessian_stats(model, model.rows(4), levels=[1, 20], sampler="midpoint")
    for level, mean in zip(stats.levels, stats.mean, strict=True):
        exact = model.hessian(torch.zeros(1, 300), level)[0]
        for offset in (0, 1):
            assert relative_error(mean.diagonal(offset), exact.diagonal(offset)) < 0.05


@pytest.mark.parametrize("level", [2, 30])
def test_partners_halve_midpoints_error_on_a_lattice(level):
    model = Gaussian(lattice_covariance(18, seed=5))
    found = dg.hessian_at(model, noised(model.rows(8), level), level, sampler="midpoint")
    # Regressing each end on its own noise alone leaves 0.9.
    assert relative_error(off_diagonal(found), off_diagonal(model.hessian(level)).expand_as(found)) < 0.5


def test_midpoint_warns_where_thin_data_bias_it():
    model = Gaussian(plane_covariance(3, 8))
    points = noised(model.rows(4), 2)
    with pytest.warns(UserWarning, match="almost no spread.*default sampler"):
        found = dg.hessian_at(model, points, 2, sampler="midpoint")
    assert relative_error(found.mean(dim=0), model.hessian(2)) > 0.1


def test_statistics_are_those_of_freshly_noised_anchors():
    model, level = two_gaussians(3, separation=0.8), 25
    stats = dg.hessian_stats(model, model.rows(1500), levels=[level], n_trajectories=128)
    exact = model.hessian(model.noisy_rows(20_000, level, seed=9), level)
    assert relative_error(stats.mean[0], exact.mean(dim=0)) < 0.05
    assert relative_error(stats.mean_abs[0], exact.abs().mean(dim=0)) < 0.05
    assert relative_error(stats.std_abs[0], exact.abs().std(dim=0)) < 0.1


@pytest.mark.parametrize(("sampler", "rounding"), [("midpoint", 1e-3), ("probes", 5e-3)])
@pytest.mark.parametrize("prediction", ["x0", "v", "score"])
def test_every_prediction_type_gives_the_same_hessian(prediction, sampler, rounding):
    eps = two_gaussians(5)

    def converted(x, t):
        mu, sigma, noise = PAPER.mu[t[0]], PAPER.sigma[t[0]], eps(x, t)
        clean = (x - sigma * noise) / mu
        return {"x0": clean, "v": mu * noise - sigma * clean, "score": -noise / sigma}[prediction]

    points = eps.noisy_rows(2, 15)
    found = dg.hessian_at(converted, points, 15, prediction=prediction, sampler=sampler)
    assert relative_error(found, dg.hessian_at(eps, points, 15, sampler=sampler)) < rounding


@pytest.mark.parametrize("sampler", ["probes", "midpoint"])
@pytest.mark.parametrize(("mean", "spread"), [(1e4, 1.0), (0.0, 10.0)])
def test_data_that_are_wide_or_far_from_zero_keep_their_precision(mean, spread, sampler):
    model = Mixture(torch.full((1, 5), mean), spread**2 * chain_covariance(5)[None])
    points = model.noisy_rows(2, 1).double()
    assert relative_error(dg.hessian_at(model, points, 1, sampler=sampler), model.hessian(points, 1)) < 0.01


def test_a_hessian_below_rounding_is_announced():
    model = Mixture(torch.zeros(1, 3), 1e6 * chain_covariance(3)[None])
    with pytest.warns(RuntimeWarning, match="scale the data"):
        dg.hessian_at(model, model.rows(1), 1, sampler="midpoint")


def test_trajectories_from_pure_noise_end_on_the_datas_scale():
    model, largest = gaussian(3), []

    def watched(x, t):
        largest.append(float(x.abs().max()))
        return model(x, t)

    dg.hessian_at(watched, model.noisy_rows(1, 499), 499, sampler="midpoint")
    assert max(largest) < 7
