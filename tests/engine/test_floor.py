import pytest
import torch

import diffgraph_fast as dg
from diffgraph_fast.kernels.interface import NoiseKey
from diffgraph_fast.kernels.philox import normals
from tests.exact import PAPER, Mixture, chain_covariance, gaussian, switching_pixels, two_gaussians

CONTROLS = {
    "regression": {"n_trajectories": 256},
    "diagonal": {"n_trajectories": 72},
    "none": {"n_trajectories": 72, "variance_reduction": False},
}


def pairs_of(matrices):
    rows, columns = torch.triu_indices(*matrices.shape[-2:], 1)
    return matrices[..., rows, columns]


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("sampler", ["midpoint", "euler", "ddpm"])
@pytest.mark.parametrize("model", [gaussian(16, 0.7), two_gaussians(16, 0.4)], ids=["gaussian", "two modes"])
def test_the_floor_is_the_error_between_repeated_runs(model, sampler, control):
    rows, options = model.rows(6, seed=40), {"sampler": sampler, **CONTROLS[control]}
    stats = dg.hessian_stats(model, rows, levels=[2, 11, 30], seed=40, **options)
    for level, floor in zip(stats.levels, stats.floor, strict=True):
        noise = normals(NoiseKey(40, level, 0xFFFF), len(rows), 1, model.dim, rows.device)[:, 0]
        points = PAPER.mu[level] * rows + PAPER.sigma[level] * noise
        runs = torch.stack([dg.hessian_at(model, points, level, seed=seed, **options) for seed in range(5)])
        error = (runs - runs.mean(dim=0)).abs().mean(dim=(0, 1)) * (5 / 4) ** 0.5
        assert pairs_of(floor / error).median() == pytest.approx(1, abs=0.15)


def test_among_independent_pixels_each_entry_is_its_own_floor():
    model = switching_pixels(60, seed=41)
    stats = dg.hessian_stats(model, model.rows(64), levels=[6, 25], n_trajectories=200)
    for mean_abs, floor in zip(pairs_of(stats.mean_abs), pairs_of(stats.floor), strict=True):
        assert floor.quantile(0.9) > 5 * floor.quantile(0.1)
        assert (mean_abs / floor - 1).abs().median() < 0.15


@pytest.mark.parametrize("trajectories", [64, 448], ids=["diagonal", "regression"])
def test_still_columns_do_not_add_to_the_error_of_the_others(trajectories):
    moving = 0.4 * chain_covariance(14)
    errors = []
    for covariance in (moving, torch.block_diag(moving, 1e-4 * torch.eye(30))):
        model = Mixture(torch.zeros(1, len(covariance)), covariance[None])
        stats = dg.hessian_stats(model, model.rows(6), n_trajectories=trajectories)
        spread = stats.mean_abs.square() + stats.std_abs.square() - stats.mean.square()
        errors.append(pairs_of(spread[:, :14, :14]).mean(dim=1).clamp(min=0).sqrt())
    # At level 1 the regression leaves only rounding.
    assert (errors[1] < 1.5 * errors[0] + 1e-3).all()
