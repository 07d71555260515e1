import math
import subprocess
import sys

import diffusers
import numpy as np
import pytest
import torch
from diffusers.models.unets.unet_2d import UNet2DOutput
from torch import nn

import diffgraph_fast as dg
from tests.exact import gaussian, relative_error

DIM = 4
DATA = gaussian(DIM)
COVARIANCE = DATA.covariances[0]


def assert_gaussian_hessian(model, mu, sigma, level, shape=(DIM,)):
    """`mu` and `sigma` come from the convention's own definition, not from the adapter."""
    exact = -torch.linalg.inv(mu**2 * COVARIANCE + sigma**2 * torch.eye(DIM))
    estimate = dg.hessian_at(model, DATA.rows(1).view(1, *shape), level, n_trajectories=2048)[0]
    assert relative_error(estimate, exact) < 0.03


def clean_and_noise(x, mu, sigma):
    noise = -sigma * DATA.score(x, mu, sigma)
    return ((x - sigma * noise) / mu).to(x.dtype), noise.to(x.dtype)


def denoiser(x, sigma):
    assert sigma.shape == (len(x),)
    return clean_and_noise(x, 1.0, float(sigma[0]))[0]


def small_unet(**changes):
    torch.manual_seed(0)
    config = {
        "sample_size": 4,
        "in_channels": 1,
        "out_channels": 1,
        "block_out_channels": (4,),
        "down_block_types": ("DownBlock2D",),
        "up_block_types": ("UpBlock2D",),
        "layers_per_block": 1,
        "norm_num_groups": 2,
        "attention_head_dim": 4,
    }
    kind = diffusers.UNet2DConditionModel if "cross_attention_dim" in changes else diffusers.UNet2DModel
    return kind(**config | changes).eval()


def images(count=3):
    return torch.randn(count, 1, 4, 4, generator=torch.Generator().manual_seed(1))


def test_a_denoiser_gives_the_closed_form():
    sigma = math.sqrt(dg.Schedule.linear().variance[20])
    assert_gaussian_hessian(dg.from_denoiser(denoiser), 1.0, sigma, 20)
    assert_gaussian_hessian(dg.from_denoiser(denoiser, noise=torch.linspace(0.02, 0.4, 20)), 1.0, 0.4, 19)


def vp(low, high):
    def marginal(time):
        mu = math.exp(-0.25 * time**2 * (high - low) - 0.5 * time * low)
        return mu, math.sqrt(1 - mu**2)

    return marginal


@pytest.mark.parametrize(
    ("process", "bounds", "marginal"),
    [
        ("ou", None, lambda time: (math.exp(-time), math.sqrt(1 - math.exp(-2 * time)))),
        ("vp", None, vp(0.1, 20)),
        ("vp", (2, 2), vp(2, 2)),
        ("ve", None, lambda time: (1.0, 0.01 * 5000**time)),
        ("ve", (0.02, 3), lambda time: (1.0, 0.02 * 150**time)),
    ],
)
def test_a_continuous_score_gives_the_closed_form(process, bounds, marginal):
    def score(x, time):
        assert process == "ou" or 0 <= time[0] <= 1
        return DATA.score(x, *marginal(float(time[0]))).float()

    model = dg.from_score(score, process, bounds=bounds)
    noise = math.sqrt(dg.Schedule.linear().variance[30])
    mu = 1.0 if process == "ve" else 1 / math.hypot(1, noise)
    assert_gaussian_hessian(model, mu, mu * noise, 30)
    x, top = DATA.rows(2), len(model.schedule) - 1
    expected = DATA.score(x, model.schedule.mu[top], model.schedule.sigma[top])
    assert relative_error(model(x, torch.full((2,), top)), expected) < 1e-4


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("DDPMScheduler", {"variance_type": "learned_range", "clip_sample_range": 0.1}),
        ("DDIMScheduler", {"beta_schedule": "squaredcos_cap_v2"}),
        ("EulerDiscreteScheduler", {"rescale_betas_zero_snr": True}),
    ],
)
def test_diffusers_conventions_give_the_closed_form(kind, config, prediction):
    scheduler = getattr(diffusers, kind)(prediction_type=prediction, **config)
    scheduler.set_timesteps(10)

    def marginal(level):
        signal = float(scheduler.alphas_cumprod[level])
        return math.sqrt(signal), math.sqrt(1 - signal)

    def network(x, timestep):
        mu, sigma = marginal(timestep[0])
        clean, noise = clean_and_noise(x, mu, sigma)
        output = {"epsilon": noise, "sample": clean, "v_prediction": mu * noise - sigma * clean}[prediction]
        if "variance_type" in config:
            output = torch.cat([output, torch.full_like(x, 9)], dim=1)
        return UNet2DOutput(output)

    assert_gaussian_hessian(dg.from_diffusers(network, scheduler), *marginal(100), 100, shape=(1, 2, 2))


def test_an_edm_scheduler_gives_the_closed_form():
    def network(scaled, code):
        # Table 1 of Karras et al. (2022), inverted.
        sigma = math.exp(4 * code[0])
        norm = math.hypot(sigma, 0.5)
        x = scaled * norm
        return (clean_and_noise(x, 1.0, sigma)[0] - (0.5 / norm) ** 2 * x) * norm / (0.5 * sigma)

    model = dg.from_diffusers(network, diffusers.EDMEulerScheduler())
    assert_gaussian_hessian(model, 1.0, model.schedule.sigma[20], 20)


def test_a_pipeline_runs_as_its_network_does():
    unet, scheduler = small_unet(out_channels=2), diffusers.DDPMScheduler(variance_type="learned_range")
    model = dg.from_diffusers(diffusers.DDPMPipeline(unet, scheduler)).train()
    settings = {"levels": [20], "n_trajectories": 16}
    stats = dg.hessian_stats(model, images(2), **settings)
    assert unet.training
    schedule = dg.Schedule.from_betas(scheduler.betas)
    plain = dg.hessian_stats(lambda x, t: unet(x, t).sample[:, :1], images(2), schedule=schedule, **settings)
    assert relative_error(stats.mean, plain.mean) < 1e-2
    assert set(model.parameters()) == set(unet.parameters())


def test_a_condition_goes_inside_or_around_a_diffusers_adapter():
    unet = small_unet(cross_attention_dim=6, num_class_embeds=3, attention_head_dim=2)
    scheduler, text, x, t = diffusers.DDPMScheduler(), torch.randn(1, 5, 6), images(), torch.tensor([1, 5, 9])
    expected = unet(x, t, text.repeat(3, 1, 1), class_labels=torch.tensor([2, 2, 2])).sample
    around = dg.conditioned(dg.from_diffusers(unet, scheduler), text, class_labels=torch.tensor(2))
    inside = dg.from_diffusers(dg.conditioned(unet, text.numpy(), class_labels=torch.tensor([2])), scheduler)
    for model in (around, inside):
        torch.testing.assert_close(model(x, t), expected)
        assert (len(model.schedule), model.prediction) == (1000, "eps")


def test_a_transformer_that_takes_its_text_first_gets_the_timestep_by_name():
    def network(hidden_states, encoder_hidden_states, timestep):
        return (hidden_states * encoder_hidden_states + timestep[:, None],)

    model = dg.conditioned(dg.from_diffusers(network, diffusers.DDPMScheduler()), torch.tensor([[2.0]]))
    assert model(torch.ones(2, 1), torch.tensor([10, 20])).tolist() == [[12], [22]]


def test_a_conditioned_denoiser_gives_the_closed_form_in_any_batch():
    def shifted(x, sigma, extras, *, model):
        assert extras["means"][0].shape == x.shape and model == "plain"
        return denoiser(x - extras["means"][0], sigma) + extras["means"][0]

    model = dg.conditioned(dg.from_denoiser(shifted), {"means": [np.ones((1, DIM))]}, model="plain")
    assert_gaussian_hessian(model, 1.0, model.schedule.sigma[10], 10)


class Shrinker(nn.Module):
    def __init__(self):
        super().__init__()
        self.variance = nn.Parameter(torch.ones(()))

    def denoise(self, x, sigma, mean):
        assert x.dtype == sigma.dtype == mean.dtype == self.variance.dtype and not self.training
        return mean + (x - mean) * self.variance / (self.variance + sigma[:, None] ** 2)


def test_a_checkpoint_knows_the_weights_behind_a_method_and_the_condition(tmp_path):
    inner = Shrinker().double()

    def run(mean):
        model = dg.conditioned(dg.from_denoiser(inner.denoise), torch.tensor([[mean]]))
        return dg.hessian_stats(model, DATA.rows(2), levels=[3], n_trajectories=8, checkpoint=tmp_path)

    assert torch.equal(run(0.0).mean, run(0.0).mean)
    with pytest.raises(ValueError, match="differs in its model"):
        run(1e-9)
    inner.variance.data += 1e-9
    with pytest.raises(ValueError, match="differs in its model"):
        run(0.0)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("FlowMatchLCMScheduler", {}),
        ("ScoreSdeVeScheduler", {}),
        ("LCMScheduler", {}),
        ("CMStochasticIterativeScheduler", {}),
        ("EulerDiscreteScheduler", {"prediction_type": "v_prediction", "timestep_type": "continuous"}),
    ],
)
def test_schedulers_of_other_processes_are_refused(kind, config):
    with pytest.raises(ValueError, match=kind):
        dg.from_diffusers(nn.Identity(), getattr(diffusers, kind)(**config))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dg.from_diffusers(nn.Identity()), TypeError, "scheduler must be"),
        (lambda: dg.from_denoiser("weights.pt"), TypeError, "must be callable"),
        (lambda: dg.from_denoiser(denoiser, noise=[80, 1, 0]), ValueError, "rising"),
        (lambda: dg.from_denoiser(denoiser, noise=[0.1, math.nan]), ValueError, "rising"),
        (lambda: dg.from_score(denoiser, "edm"), ValueError, "process must be"),
        (lambda: dg.from_score(denoiser, "ou", bounds=(1, 2)), ValueError, "no bounds"),
        (lambda: dg.from_score(denoiser, "vp", bounds=(20, 0.1)), ValueError, "the lower first"),
        (lambda: dg.from_score(denoiser, "ve", noise=[0.001, 1]), ValueError, "covers only"),
        (lambda: dg.from_score(denoiser, "ve", bounds=(100, 200)), ValueError, "pass noise"),
        (lambda: dg.from_velocity(denoiser, data_at=2), ValueError, "data_at"),
        (
            lambda: dg.hessian_at(dg.conditioned(denoiser, torch.zeros(77, 8)), DATA.rows(2), 3),
            ValueError,
            r"shape \(77, 8\)",
        ),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("FlowMatchEulerDiscreteScheduler", {"shift": 3.0}),
        ("FlowMatchEulerDiscreteScheduler", {"invert_sigmas": True}),
        ("DPMSolverMultistepScheduler", {"prediction_type": "flow_prediction", "use_flow_sigmas": True}),
    ],
)
def test_a_flow_that_its_scheduler_can_sample_gives_the_closed_form(kind, config):
    scheduler, sign = getattr(diffusers, kind)(**config), -1 if "invert_sigmas" in config else 1

    def flow(x, timestep):
        share = (sign * float(timestep[0]) / 1000) % 1 or 1 - 1e-6
        clean, noise = clean_and_noise(x, 1 - share, share)
        return sign * (noise - clean)

    scheduler.set_timesteps(100)
    x = torch.randn(4000, DIM, generator=torch.Generator().manual_seed(0))
    for timestep in scheduler.timesteps:
        x = scheduler.step(flow(x, timestep[None]), timestep, x).prev_sample
    assert relative_error(x.T.cov(), COVARIANCE) < 0.1
    noise = dg.Schedule.linear().noise([20])[0]
    assert_gaussian_hessian(dg.from_diffusers(flow, scheduler), 1 / (1 + noise), noise / (1 + noise), 20)


def test_diffusers_is_not_imported():
    code = "import sys, diffgraph_fast.adapters; sys.exit('diffusers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


class TextFirst(nn.Module):
    def forward(self, hidden_states, encoder_hidden_states=None, timestep=None):
        return hidden_states * encoder_hidden_states + timestep[:, None]


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda model: torch.compile(model, backend="eager")])
def test_a_transformer_that_takes_its_text_first_is_known_inside_wrappers(wrap):
    scheduler, text = diffusers.DDPMScheduler(), {"encoder_hidden_states": torch.full((1, 1), 2.0)}
    outside = dg.conditioned(dg.from_diffusers(wrap(TextFirst()), scheduler), **text)
    inside = dg.from_diffusers(dg.conditioned(wrap(TextFirst()), **text), scheduler)
    for model in (outside, inside):
        assert model(torch.ones(1, 2), torch.tensor([5])).tolist() == [[7, 7]]


class FluxLike(nn.Module):
    def forward(self, hidden_states, encoder_hidden_states=None, timestep=None):
        self.seen = float(timestep[0])
        return hidden_states


@pytest.mark.parametrize("wrap", [lambda net: net, dg.conditioned, nn.DataParallel, lambda net: net.forward])
def test_flux_gets_times_up_to_1_inside_wrappers(wrap):
    network, noise = FluxLike(), dg.Schedule.linear().noise([20])[0]
    model = dg.from_diffusers(wrap(network), diffusers.FlowMatchEulerDiscreteScheduler())
    model(torch.ones(1, 2), torch.tensor([20]))
    assert network.seen == pytest.approx(noise / (1 + noise))
