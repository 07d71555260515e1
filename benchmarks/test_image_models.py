"""U-Nets and transformers: a whole `hessian_stats` against PyTorch's forward passes alone, at their best."""

import copy
import itertools
import math
import time

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import diffgraph_fast as dg
from benchmarks.unets import STYLES
from tests.exact import relative_error

# Style, width and anchors.
SMALL_UNETS = [
    ("diffusers", 16, 64),
    ("diffusers", 32, 32),
    ("residual", 16, 64),
    ("pooled", 16, 64),
    ("strided", 16, 64),
]
MODELS = [*SMALL_UNETS, ("paper", 128, 8), ("transformer", 128, 64)]
LEVEL, BATCHES = 100, (8, 32, 128)


def direct_flops(model, image):
    with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model(image[None], torch.tensor([LEVEL]))
    return counter.get_total_flops()


def pytorch_seconds(model, images, batches, compiles):
    """For a call, at the best of these batch sizes, eager or compiled, in either memory format."""
    forms = [model, copy.deepcopy(model).to(memory_format=torch.channels_last)]
    best = math.inf
    torch.compiler.reset()
    for form, batch in itertools.product(forms + [torch.compile(form) for form in forms * compiles], batches):
        x, t = images[torch.arange(batch) % len(images)], torch.full((batch,), LEVEL)
        for _ in range(4):
            start = time.perf_counter()
            with torch.no_grad():
                form(x, t)
            best = min(best, (time.perf_counter() - start) / batch)
    return best


@pytest.mark.parametrize(("style", "width", "anchors"), MODELS)
def test_image_models(style, width, anchors, timed_beside_peak, figures, device, size):
    if device.type != "cpu":
        pytest.skip("these layers are fused only on a CPU")
    torch.manual_seed(width)
    side, name = size(28, 4), f"{style} {width}"
    model, images = STYLES[style](side, size(width, 8)).eval(), torch.randn(size(anchors, 1), 1, side, side)
    model.always_fuse = True

    def run(anchors=images, **options):
        return dg.hessian_stats(model, anchors, **{"levels": [LEVEL], "check": False} | options)

    # Trajectories, since the rounding of one anchor's probes is itself above 1e-3, in PyTorch too.
    fused, plain = (
        run(images[:1], sampler="euler", n_trajectories=32, levels=[1], backend=backend)
        for backend in ("cpu", "reference")
    )
    assert fused.fused and relative_error(fused.mean, plain.mean) < 1e-3
    calls = len(images) * run(images[:1]).n_trajectories
    timed_beside_peak(
        f"image {name}", run, calls, direct_flops(model, images[0]), rounds=2 if style == "paper" else 5
    )
    batches = size(BATCHES[: 2 if style == "paper" else None], (2,))
    figures[f"PyTorch {name}"] = pytorch_seconds(model, images, batches, size(True, False))
