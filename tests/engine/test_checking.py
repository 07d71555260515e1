"""Wrong set-ups are named, and right ones raise no alarm."""

import functools
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from benchmarks.families import FAMILIES
from benchmarks.precision import error_and_warning
from diffgraph_fast.prepare.marginals import normal_scores
from tests.exact import PAPER, framed_lattice, gaussian, relative_error, switching_pixels, two_gaussians

DDPM = dg.Schedule.linear(1e-4, 0.02, 1000)
TRUTH = two_gaussians(10)
ANCHORS = TRUTH.rows(32)


def exact(prediction, schedule=PAPER, truth=TRUTH):
    def model(x, t):
        mu, sigma = schedule.mu[int(t[0])], schedule.sigma[int(t[0])]
        score = truth.score(x, mu, sigma)
        eps, x0 = -sigma * score, (x + sigma**2 * score) / mu
        return {"eps": eps, "score": score, "x0": x0, "v": mu * eps - sigma * x0, "flow": eps - x0}[
            prediction
        ].float()

    return model


def velocity(data_at):
    def flow(x, time):
        share = float(1 - time[0] if data_at else time[0])
        score = TRUTH.score(x, 1 - share, share)
        return ((-share * score - (x + share**2 * score) / (1 - share)) * (1 - 2 * data_at)).float()

    return flow


def warnings_of(model, anchors=ANCHORS, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dg.hessian_stats(model, anchors, **{"levels": [2, 30]} | options)
    return " ".join(str(warning.message) for warning in caught)


WRONG = {
    "score as eps": (exact("score"), {}, "pass prediction='score'"),
    "x0 as eps": (exact("x0"), {}, "pass prediction='x0'"),
    "v as eps": (exact("v"), {}, "pass prediction='v'"),
    "eps as v": (exact("eps"), {"prediction": "v"}, "pass prediction='eps'"),
    "eps as score": (exact("eps"), {"prediction": "score"}, "pass prediction='eps'"),
    "a velocity as v": (exact("flow"), {"prediction": "v"}, "from_velocity"),
    "DDPM on the default": (exact("eps", DDPM), {}, "schedule=Schedule.linear(1e-4, 0.02, 1000)"),
    "the default on DDPM": (exact("eps"), {"schedule": DDPM}, "schedule=Schedule.linear()"),
    "both": (exact("v", DDPM), {}, "1000) and prediction='v'"),
    "an unusual schedule": (exact("eps", dg.Schedule.linear(0.01, 0.9, 500)), {}, "schedule"),
    "wide anchors": (exact("eps"), {"anchors": 5 * ANCHORS}, "not on the scale"),
    "narrow anchors": (exact("eps"), {"anchors": ANCHORS / 5}, "not on the scale"),
    "bytes": (exact("eps"), {"anchors": 127.5 * (ANCHORS + 1)}, "not on the scale"),
    "the wrong end": (dg.from_velocity(velocity(1), 0), {}, "data_at"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_set_up_is_named(name):
    model, options, remedy = WRONG[name]
    assert remedy in warnings_of(model, **options)
    assert not warnings_of(model, check=False, **options)
    report = dg.check_model(model, **{"anchors": ANCHORS} | options)
    assert not report.ok and remedy in str(report)


@pytest.mark.parametrize("count", [2, 5, 64])
@pytest.mark.parametrize("prediction", ["eps", "score", "x0", "v"])
def test_exact_models_raise_no_alarm(prediction, count):
    truths = [gaussian(1), gaussian(3, 0.98), two_gaussians(4, 3.0), framed_lattice((6, 6), 1)[0], TRUTH]
    for seed, truth in enumerate(truths):
        for schedule in (PAPER, DDPM):
            options = {"prediction": prediction, "schedule": schedule, "levels": [8, 30]}
            assert not warnings_of(exact(prediction, schedule, truth), truth.rows(count, seed), **options)


def test_sharp_scores_are_not_taken_for_rounding():
    model = switching_pixels(50)
    assert dg.check_model(model, model.rows(32)).ok


@pytest.mark.parametrize(("family", "kind"), [("butterfly", "auto"), ("parity", "auto"), ("copula", "mlp")])
def test_our_trained_models_raise_no_alarm(family, kind):
    X = normal_scores(FAMILIES[family](800, seed=4)[0])
    report = dg.check_model(dg.fit_score(X, kind, steps=200), X[:64])
    assert report.ok and report.fused and report.precision == "float32 or better"
    assert report.loss[-1] < report.baseline[-1] + 0.02 and "No problem found" in str(report)


def test_the_report_gives_what_fits():
    report = dg.check_model(exact("x0", DDPM), ANCHORS)
    assert (report.prediction, report.schedule, report.fused) == ("x0", DDPM, False)
    assert "float64" in report.why_not_fused


@pytest.mark.parametrize("data_at", [0, 1])
def test_flows(data_at):
    model = dg.from_velocity(velocity(data_at), data_at=data_at)
    assert dg.check_model(model, ANCHORS).ok
    truth = two_gaussians(10)
    truth.schedule = model.schedule
    points = truth.noisy_rows(4, 6)
    assert (
        relative_error(dg.hessian_at(model, points, 6, n_trajectories=2048), truth.hessian(points, 6)) < 0.03
    )


class Noisy(nn.Module):
    schedule, prediction = DDPM, "score"

    def __init__(self, *layers):
        super().__init__()
        self.net = nn.Sequential(*layers)

    def forward(self, x, t):
        return -self.net(x)


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda model: model.forward, functools.partial])
def test_wrappers_keep_the_conventions(wrap):
    stats = dg.hessian_stats(wrap(Noisy()), gaussian(3, 0).rows(8), levels=[50])
    assert stats.noise == DDPM.noise([50]) and relative_error(stats.mean[0], -torch.eye(3)) < 0.02


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model.forward,
        lambda model: lambda x, t: model(x, t),
        lambda model: dg.conditioned(lambda x, t: model(x, t)),
    ],
)
def test_a_module_inside_a_function_is_evaluated_and_put_back(wrap):
    model = Noisy(nn.BatchNorm1d(3), nn.Dropout())
    assert not warnings_of(wrap(model), gaussian(3, 0).rows(16), prediction="score", schedule=DDPM)
    assert model.net[0].num_batches_tracked == 0 and all(module.training for module in model.modules())


@pytest.mark.parametrize(
    ("forward", "cause"),
    [(nn.functional.dropout, "is random"), (lambda x: x - x.mean(dim=0), "depends on the rest of its batch")],
)
def test_a_model_that_cannot_be_put_right_is_reported(forward, cause):
    assert cause in warnings_of(lambda x, t: -forward(x), prediction="score")


def test_a_condition_does_not_set_the_type():
    seen = set()
    model = dg.conditioned(lambda x, t, c: seen.add((x.dtype, c.dtype)) or x * c, np.full((1, 1), 0.1))
    dg.hessian_at(model, torch.ones(1, 2), 3)
    assert seen == {(torch.float32, torch.float32)}


@pytest.mark.parametrize("sampler", ["midpoint", "autograd"])
@pytest.mark.parametrize("memory_limit", [None, 40_000])
def test_a_condition_for_each_anchor(sampler, memory_limit):
    def denoiser(x, sigma, variance):
        return x * variance / (variance + sigma[:, None] ** 2)

    variances = torch.tensor([0.3, 1, 4, 0.5, 2])[:, None]
    model = dg.from_denoiser(dg.conditioned(denoiser, variances))
    found = dg.hessian_at(model, torch.zeros(5, 2), 9, sampler=sampler, memory_limit=memory_limit)
    assert (
        relative_error(found.diagonal(dim1=1, dim2=2), -1 / (variances + PAPER.variance[9]).expand(5, 2))
        < 0.01
    )
    with pytest.raises(ValueError, match="each of the 4 anchors"):
        dg.hessian_at(model, torch.zeros(4, 2), 9, sampler=sampler)


@pytest.mark.parametrize("precision", ["float32", "TF32", "float16", "bfloat16", "autocast"])
@pytest.mark.parametrize("prediction", ["eps", "x0"])
def test_precision_is_warned_of_where_it_spoils_the_hessian(prediction, precision):
    error, warned = error_and_warning(prediction, precision, level=1)
    assert warned == (error > 0.1) == (prediction == "x0" and precision != "float32")
