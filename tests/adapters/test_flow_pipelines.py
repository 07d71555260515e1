"""Each accepted flow network in its diffusers pipeline: the adapter must give what its scheduler is given."""

import inspect

import diffusers
import numpy as np
import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from diffgraph_fast.adapters.diffusers import _FLOWS

TEXT, POOLED, MASK = torch.zeros(1, 3, 4), torch.zeros(1, 4), torch.ones(1, 3)
SIZE = {"height": 32, "width": 32, "prompt_embeds": TEXT, "guidance_scale": 1.0}
# Each network's pipeline, and the arguments that make it run with no text encoder.
PIPELINES = {
    "AuraFlowTransformer2DModel": ("AuraFlowPipeline", SIZE | {"prompt_attention_mask": MASK}),
    "ChromaTransformer2DModel": ("ChromaPipeline", SIZE | {"prompt_attention_mask": MASK}),
    "FluxTransformer2DModel": ("FluxPipeline", SIZE | {"pooled_prompt_embeds": POOLED}),
    "Lumina2Transformer2DModel": ("Lumina2Pipeline", SIZE | {"prompt_attention_mask": MASK}),
    "QwenImageTransformer2DModel": ("QwenImagePipeline", SIZE | {"prompt_embeds_mask": MASK}),
    "SanaTransformer2DModel": (
        "SanaPipeline",
        SIZE | {"prompt_attention_mask": MASK, "use_resolution_binning": False, "negative_prompt": None},
    ),
    "SD3Transformer2DModel": ("StableDiffusion3Pipeline", SIZE | {"pooled_prompt_embeds": POOLED}),
    "UNet2DModel": ("DDPMPipeline", {}),
    "WanTransformer3DModel": ("WanPipeline", SIZE | {"num_frames": 1}),
}


def stand_in(name, offset=0.0, **config):
    """A network of that class with no layers. Its output is linear in its input and in its time."""
    real = getattr(diffusers, name)

    class StandIn(real):
        def __init__(self):
            nn.Module.__init__(self)
            defaults = {
                key: each.default for key, each in inspect.signature(real.__init__).parameters.items()
            }
            self.register_to_config(
                **{key: value for key, value in defaults.items() if key != "self"} | config
            )
            self.weight = nn.Parameter(torch.zeros(()))

        def forward(self, hidden_states, timestep=None, *_, **__):
            time = timestep.view(-1, *[1] * (hidden_states.ndim - 1))
            return diffusers.models.unets.unet_2d.UNet2DOutput(
                0.5 * hidden_states + 0.001 * time + time.new_tensor(offset)
            )

    return StandIn()


def pipeline_of(name, network, **parts):
    kind = getattr(diffusers, PIPELINES[name][0])
    parts |= {"unet" if name == "UNet2DModel" else "transformer": network}
    needed = [key for key, each in inspect.signature(kind).parameters.items() if each.default is each.empty]
    pipeline = kind(
        **dict.fromkeys(needed) | parts | {"scheduler": diffusers.FlowMatchEulerDiscreteScheduler()}
    )
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def steps_of(pipeline, name, monkeypatch):
    """For each step, the noise's share of the sample, the sample, and the velocity that the scheduler got."""
    steps, step = [], pipeline.scheduler.step

    def recording(velocity, timestep, sample, **options):
        steps.append((float(timestep) / 1000, sample.clone(), velocity.clone()))
        return step(velocity, timestep, sample, **options)

    monkeypatch.setattr(pipeline.scheduler, "step", recording)
    pipeline(
        num_inference_steps=4, output_type="np" if name == "UNet2DModel" else "latent", **PIPELINES[name][1]
    )
    return steps


def assert_same_velocity(model, share, sample, velocity):
    """The adapter has its own levels. A stand-in's velocity is linear in the time, so it is interpolated."""
    mu, sigma, levels = model.schedule.mu, model.schedule.sigma, (0, len(model.schedule) - 1)
    low, high = ((model(sample, torch.tensor([level])) - sample) / mu[level] for level in levels)
    found = torch.lerp(low.double(), high.double(), (share - sigma[0]) / (sigma[-1] - sigma[0]))
    np.testing.assert_allclose(found, velocity, atol=1e-4)


@pytest.mark.parametrize("name", _FLOWS)
def test_the_adapter_agrees_with_the_pipeline(name, monkeypatch):
    config = {"UNet2DModel": {"sample_size": 4}, "SanaTransformer2DModel": {"timestep_scale": 0.5}}.get(
        name, {}
    )
    pipeline = pipeline_of(name, stand_in(name, **config))
    for step in steps_of(pipeline, name, monkeypatch):
        assert_same_velocity(dg.from_diffusers(pipeline), *step)


def test_of_two_experts_the_one_for_low_noise_is_used(monkeypatch):
    name = "WanTransformer3DModel"
    pipeline = pipeline_of(name, stand_in(name, 5.0), transformer_2=stand_in(name), boundary_ratio=0.875)
    model = dg.from_diffusers(pipeline)
    assert 0.8 < model.schedule.sigma[-1] < 0.875
    for step in steps_of(pipeline, name, monkeypatch)[1:]:
        assert_same_velocity(model, *step)


def test_an_untested_network_is_refused_with_the_line_to_write():
    with pytest.raises(ValueError, match=r"MochiTransformer3DModel.*from_velocity\(lambda"):
        dg.from_diffusers(stand_in("MochiTransformer3DModel"), diffusers.FlowMatchEulerDiscreteScheduler())
