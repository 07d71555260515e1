"""`posterior`, against closed forms and the trained U-Net's own Jacobian."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffgraph_fast as dg
from benchmarks import trained_unet
from benchmarks.exact_models import SCHEDULE, Gaussian, Torus, lattice_covariance, noised, spectrum_covariance
from benchmarks.rounding import with_rounded_convolutions
from diffgraph_fast.engine.colouring import grid_colours
from diffgraph_fast.engine.krylov import leading_eigenpairs
from tests.exact import chain_covariance, relative_error, two_gaussians

pytestmark = pytest.mark.filterwarnings("error::diffgraph_fast.helpers.trouble.Note")


def gaussian_posterior(covariance, points, level):
    """By conditioning the joint normal distribution, and not through a Hessian."""
    covariance, identity = covariance.double(), torch.eye(len(covariance))
    gain = covariance @ torch.linalg.inv(covariance + SCHEDULE.variance[level] * identity)
    return points.double() / SCHEDULE.mu[level] @ gain.T, covariance - gain @ covariance


@pytest.mark.parametrize("level", [3, 30])
def test_a_gaussian_of_low_rank(level):
    covariance = spectrum_covariance(torch.logspace(0, -2, 20), 600, seed=5)
    model = Gaussian(covariance)
    points = noised(model.rows(3), level)
    found, (mean, exact) = (
        dg.posterior(model, points, level, components=5),
        gaussian_posterior(covariance, points, level),
    )
    values, vectors = (part.flip(-1)[..., :5] for part in torch.linalg.eigh(exact))
    assert relative_error(found.mean, mean) < 1e-4 and found.n_calls < 3 * 200
    assert relative_error(found.variance, exact.diagonal().expand(3, -1)) < 0.005
    np.testing.assert_allclose(found.dimension, exact.trace() / SCHEDULE.variance[level], rtol=0.002)
    np.testing.assert_allclose(found.eigenvalues, values.expand(3, -1), rtol=0.002)
    # At low noise the leading eigenvalues are within 0.1% of each other, which leaves their vectors
    # ill-defined.
    assert (found.components.double() @ vectors).diagonal(dim1=1, dim2=2).abs().min() > 0.95 or level == 3
    torch.testing.assert_close(found.components @ found.components.mT, torch.eye(5).expand(3, 5, 5))


@pytest.mark.parametrize(
    "covariance",
    [
        lattice_covariance(16, seed=6),
        spectrum_covariance(torch.logspace(0, -2, 15), 256),
        spectrum_covariance(torch.ones(80), 256),
        spectrum_covariance(torch.ones(6), 256) + 0.003 * torch.eye(256),
    ],
    ids=["sparse", "low rank", "high rank", "spiked"],
)
def test_the_standard_errors_cover(covariance):
    model = Gaussian(covariance)
    points = noised(model.rows(40), 15)
    found, exact = dg.posterior(model, points, 15), gaussian_posterior(covariance, points, 15)[1]
    assert ((found.variance - exact.diagonal()).abs() < 1.96 * found.variance_error).float().mean() > 0.9
    misses = (found.dimension - exact.trace() / SCHEDULE.variance[15]).abs()
    assert (misses < 1.96 * found.dimension_error).float().mean() >= 0.85
    assert found.dimension_error.mean() < max(10 * misses.mean(), 0.01)


def test_a_tolerance_is_met_and_costs_calls_only_where_needed():
    for rank, most_calls in ((80, 370), (10, 60)):
        covariance = spectrum_covariance(torch.ones(rank), 240)
        model = Gaussian(covariance)
        for shape in ((240,), (1, 15, 16)):
            points = noised(model.rows(2), 15).view(2, *shape)
            found = dg.posterior(
                lambda x, t, m=model: m(x.flatten(1), t).view_as(x), points, 15, tolerance=0.03
            )
            exact = gaussian_posterior(covariance, points.flatten(1), 15)[1].diagonal().expand(2, -1)
            assert (
                relative_error(found.variance.flatten(1), exact) < 0.04 and found.n_calls < 2.1 * most_calls
            )


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, 2e-3),
        ({"sampler": "autograd"}, 1e-4),
        ({"n_trajectories": 4096}, 0.05),
        ({"backend": "reference"}, 2e-3),
    ],
)
def test_a_mixture_with_each_sampler(options, allowed):
    model, level = two_gaussians(6), 20
    points = model.noisy_rows(5, level)
    exact = SCHEDULE.variance[level] * (
        torch.eye(6) + SCHEDULE.sigma[level] ** 2 * model.hessian(points, level)
    )
    found = dg.posterior(model, points, level, components=6, **options)
    assert relative_error(found.variance, exact.diagonal(dim1=1, dim2=2)) < allowed
    assert relative_error(found.components.mT * found.eigenvalues[:, None] @ found.components, exact) < 5e-3


def test_a_denoiser_with_one_level_and_a_condition_for_each_point():
    def denoiser(x, sigma, spread):
        assert torch.allclose(sigma, torch.tensor(0.5))
        return x * spread**2 / (spread**2 + 0.25)

    spreads = torch.tensor([[0.5], [1.0], [2.0]])
    model = dg.conditioned(dg.from_denoiser(denoiser, noise=0.5), spreads)
    found = dg.posterior(model, torch.randn(3, 150), 0, components=2)
    exact = 0.25 * spreads**2 / (spreads**2 + 0.25)
    torch.testing.assert_close(found.variance, exact.expand(3, 150), rtol=1e-3, atol=0)
    torch.testing.assert_close(found.eigenvalues, exact.expand(3, 2), rtol=1e-3, atol=0)


def test_a_large_image_and_a_memory_limit():
    torus = Torus(64, shuffled=False)
    points = noised(torus.rows(4), 20).view(2, 2, 64, 64)

    def model(x, t):
        return torus(x.view(-1, torus.dim), t).view_as(x)

    found, limited = (dg.posterior(model, points, 20, memory_limit=limit) for limit in (None, 110 * 2**20))
    assert relative_error(found.variance, torch.full_like(points, torus.posterior_variance(20))) < 1e-3
    assert relative_error(limited.variance, found.variance) < 1e-4 and found.n_calls < 2 * 64
    with pytest.raises(MemoryError, match="memory_limit"):
        dg.posterior(model, points, 20, components=500, memory_limit=110 * 2**20)


def test_negative_variances_are_kept_and_named():
    model = dg.from_denoiser(lambda x, sigma: x * torch.tensor([0.9, -0.8, -0.8]), noise=1.0)
    with pytest.warns(UserWarning, match="negative variances at 2 of"):
        found = dg.posterior(model, torch.randn(2, 3), 0)
    np.testing.assert_allclose(found.variance[0], [0.9, -0.8, -0.8], rtol=1e-3)


def test_bad_arguments_and_a_diverging_model():
    model = Gaussian(chain_covariance(4))
    with pytest.raises(ValueError, match="components must be from 0 to 4"):
        dg.posterior(model, model.rows(2), 3, components=5)
    with pytest.raises(FloatingPointError, match="level 3"):
        dg.posterior(lambda x, t: x * torch.nan, torch.randn(2, 200), 3, check=False)


@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(1, 4))
def test_krylov_finds_the_symmetric_parts_eigenpairs(seed, dim, count):
    generator, count = torch.Generator().manual_seed(seed), min(count, dim)
    axes, skew = torch.randn(2, dim, dim, generator=generator)
    axes, values = torch.linalg.qr(axes).Q, 0.7 ** torch.arange(dim)
    matrix = axes * values @ axes.T + 0.001 * (skew - skew.T)
    found = leading_eigenpairs(
        lambda rows: rows @ matrix.T, torch.randn(count, dim, generator=generator), count, 0.0
    )
    np.testing.assert_allclose(found.values, values[:count], rtol=0.02)
    assert (found.vectors @ axes).diagonal().abs().min() > 0.97


@pytest.mark.parametrize(
    ("shape", "least"), [((1, 28, 28), 6), ((3, 32, 32), 3.5), ((2, 500), 12), ((4, 6, 8, 8), 2)]
)
def test_cells_of_one_colour_are_far_apart(shape, least):
    colours, cells = grid_colours(shape, 43), np.indices(shape).reshape(len(shape), -1).T
    distances = np.linalg.norm(cells[:, None] - cells[::7], axis=2)
    assert distances[(colours[:, None] == colours[::7]) & (distances > 0)].min() >= least


def test_the_trained_unet_against_its_jacobian():
    model = trained_unet.unet()
    level = trained_unet.level_at(model.schedule, 0.5)
    point = noised(trained_unet.unseen_digits(1), level, model.schedule)
    hessian = dg.hessian_at(model, point, level, sampler="autograd")[0]
    exact = model.schedule.variance[level] * (torch.eye(784) + model.schedule.sigma[level] ** 2 * hessian)
    assert dg.posterior(model, point, level).n_calls <= 64
    # In float16 the worst eigenvalue is 3 to 6% low, by the seed and by how the processor rounds.
    for network, limit in ((model, 0.03), (with_rounded_convolutions(model, "float16"), 0.08)):
        found = dg.posterior(network, point, level, components=5)
        assert relative_error(found.variance.flatten(), exact.diagonal()) < 0.05
        np.testing.assert_allclose(found.eigenvalues[0], torch.linalg.eigvalsh(exact).flip(0)[:5], rtol=limit)
