"""The check of `hessian_at` and `posterior`, and the conventions that only a close look tells apart."""

import re

import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from benchmarks.exact_models import SCHEDULE, Gaussian, lattice_covariance, noised, plane_covariance
from tests.exact import chain_covariance, relative_error, two_gaussians

pytestmark = pytest.mark.filterwarnings("error::diffgraph_fast.helpers.trouble.Note")
MU, SIGMA = (torch.tensor(each).float() for each in (SCHEDULE.mu, SCHEDULE.sigma))
OTHER_SIGMA = torch.tensor(dg.Schedule.linear(1e-4, 0.02, 1000).sigma).float()
POINTS = torch.randn(4, 8, generator=torch.Generator().manual_seed(1))


def half_a_batch(x, t):
    return (SIGMA[t[0]] * x[: max(len(x) // 2, 1)]).repeat(3, 1)[: len(x)]


@pytest.mark.parametrize("call", [dg.hessian_at, dg.posterior])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, t: OTHER_SIGMA[t, None] * x, "another schedule"),
        (lambda x, t: MU[t, None] * x, "predict 'x0'"),
        (half_a_batch, "rest of its batch.*guidance"),
    ],
)
def test_mistakes_are_named_at_noisy_points(call, model, message):
    with pytest.warns(UserWarning) as notes:
        call(model, POINTS, 5)
    assert re.search(message, str(notes[0].message))


@pytest.mark.parametrize("level", [0, 9, 60, 150, 400])
@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize(
    "model",
    [
        Gaussian(chain_covariance(2)),
        Gaussian(plane_covariance(3, 30)),
        Gaussian(0.05**2 * chain_covariance(8)),
        Gaussian(9 * lattice_covariance(9)),
        two_gaussians(20),
    ],
)
def test_a_sound_model_raises_no_alarm(model, count, level):
    rows = model.rows(count)
    for points in (noised(rows, level), float(MU[level]) * rows, torch.zeros_like(rows)):
        assert dg.hessian_at(model, points, level, sampler="autograd").isfinite().all()


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_points_drawn_with_a_usual_seed_raise_no_alarm(seed):
    points = torch.randn(8, 1000, generator=torch.Generator().manual_seed(seed))
    for call in (dg.posterior, lambda *arguments: dg.hessian_stats(*arguments[:2], levels=[20])):
        assert call(lambda x, t: SIGMA[t, None] * x, points, 20).sampler == "probes"


def song_score(process, covariance):
    """The exact score of a Gaussian, with mu and sigma from Song and others (2021), equations 29 and 30."""

    def marginal(time):
        if process == "ve":
            return torch.ones_like(time), 0.01 * 5000**time
        mu = torch.exp(-time if process == "ou" else -0.25 * time**2 * 19.9 - 0.5 * time * 0.1)
        return mu, 1 - mu**2 if process == "subvp" else (1 - mu**2).sqrt()

    def score(x, time):
        mu, sigma = (each[:, None, None] for each in marginal(time.double()))
        noisy = mu**2 * covariance + sigma**2 * torch.eye(len(covariance))
        return -torch.linalg.solve(noisy, x.double()[:, :, None])[:, :, 0].to(x)

    return score


@pytest.mark.parametrize("process", ["ou", "vp", "subvp", "ve"])
def test_each_process_gives_the_closed_form_and_no_alarm(process):
    covariance = chain_covariance(8).double()
    model, anchors = dg.from_score(song_score(process, covariance), process), Gaussian(covariance).rows(64)
    mu, sigma = model.schedule.mu[12], model.schedule.sigma[12]
    exact = -torch.linalg.inv(mu**2 * covariance + sigma**2 * torch.eye(8))
    assert relative_error(dg.hessian_stats(model, anchors, levels=[12]).mean[0], exact) < 1e-3
    assert relative_error(dg.hessian_at(model, noised(anchors, 12, model.schedule), 12)[0], exact) < 1e-3


@pytest.mark.parametrize("process", ["vp", "subvp"])
def test_a_score_left_at_the_default_process_is_named(process):
    covariance = chain_covariance(8).double()
    model, anchors = dg.from_score(song_score(process, covariance)), Gaussian(covariance).rows(64)
    with pytest.warns(UserWarning, match=r"from_score\(score, '(sub)?vp'\)"):
        dg.hessian_stats(model, anchors, levels=[12])
    with pytest.warns(UserWarning, match=r"from_score\(score, '(sub)?vp'\)"):
        dg.hessian_at(model, noised(anchors, 5, model.schedule), 5)


class Standard(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("sigma", SIGMA)

    def forward(self, x, t):
        return self.sigma[t].unsqueeze(1) * x


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_frozen_torchscript_model():
    frozen = torch.jit.freeze(torch.jit.script(Standard().eval()))
    assert (
        relative_error(dg.hessian_stats(frozen, Gaussian(torch.eye(8)).rows(64)).mean[3], -torch.eye(8))
        < 1e-3
    )


def test_twice_the_channels_get_a_hint():
    with pytest.raises(ValueError, match=r"learned variance.*\[:, :3\]"):
        dg.hessian_at(lambda x, t: torch.cat([x, x], dim=1), torch.randn(2, 3, 4, 4), 5)
