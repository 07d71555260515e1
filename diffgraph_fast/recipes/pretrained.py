"""The graph of some images' pixels under a pretrained model, with nothing trained."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from ..adapters.pretrained import Pretrained
from ..engine.checking.denoising import level_at
from ..engine.job import Job
from ..engine.pairs import grid_pairs
from ..engine.pilots import listed_statistics, whole_statistics
from ..engine.posterior import Posterior, posterior
from ..engine.settings import Options
from ..helpers.storage import PathLike
from ..prepare.prepared import prepare
from ..prepare.rows import Adjustments, Rows
from ..prepare.streams import is_from_version_2, stream
from .fitting import result_of
from .result import Result

# The usual ranges of pixel values, the narrowest first.
_RANGES = ((0, 1), (-1, 1), (0, 255))
_MIN_IMAGES, _MAX_CELLS = 4, 2**25
# In an image with more values than this, only the pixels within this distance are paired.
_ALL_PAIRS, _RADIUS = 4096, 2.0
_EXAMPLE_NOISE, _EXAMPLE_COMPONENTS = 1.0, 4


def scaled_for(pretrained: Pretrained, images: NDArray) -> tuple[NDArray[np.float32], str]:
    """The first images, (n, C, H, W), on diffusers' scale of [-1, 1], and a line that says how."""
    (count, channels), size = images.shape[:2], images.shape[2:]
    if channels != pretrained.channels:
        raise ValueError(f"the model takes {pretrained.channels} channel(s), and the images have {channels}")
    if pretrained.size not in (None, size):
        wanted, given = ("x".join(map(str, each or ())) for each in (pretrained.size, size))
        raise ValueError(
            f"the model was trained on {wanted} images, and these are {given}: resize or pad them"
        )
    if count < _MIN_IMAGES:
        raise ValueError(f"at least {_MIN_IMAGES} images are needed, and there are {count}")
    images = images[: max(_MAX_CELLS // images[0].size, _MIN_IMAGES)].astype(np.float32, order="C")
    lowest, highest = float(images.min()), float(images.max())
    for low, high in _RANGES:
        # Values that fill under a quarter of a range are more likely on some other scale.
        if low <= lowest and highest <= high and highest - lowest >= (high - low) / 4:
            line = f"Pixel values were taken to run from {low} to {high}"
            return (images - low) * np.float32(2 / (high - low)) - 1, line
    raise ValueError(
        f"the pixel values run from {lowest:g} to {highest:g}: "
        "scale them to fill 0 to 255, 0 to 1, or -1 to 1"
    )


def pixel_graph(
    model: nn.Module, images: NDArray, n_anchors: int, seed: int, checkpoint: PathLike | None
) -> Result:
    shape, dim = images.shape[1:], images[0].size
    rng = stream(seed, is_old=is_from_version_2(checkpoint))
    prepared = prepare(
        Rows(images.reshape(-1, dim), shape, list(range(dim)), {}), Adjustments(), "raw", False, rng
    )
    options = Options(levels="auto", seed=seed, checkpoint=checkpoint, check=True, judges_error=False)
    job = Job.of(model, prepared.data[prepared.order[:n_anchors]], options)
    if dim <= _ALL_PAIRS:
        return result_of(prepared, prepared.data, model, whole_statistics(job), None)
    pairs = grid_pairs(shape[1:], _RADIUS, channels=shape[0])
    return result_of(prepared, prepared.data, model, listed_statistics(job, pairs), None)


def example_posterior(model: nn.Module, image: NDArray, seed: int) -> Posterior:
    """Of one image, under noise that is about as large as the signal."""
    job = Job.of(model, torch.from_numpy(image[None]), Options(seed=seed))
    level = level_at(job.caller.schedule, _EXAMPLE_NOISE)
    point, components = (
        job.noised(job.rows, level).view(1, *image.shape),
        min(_EXAMPLE_COMPONENTS, math.prod(image.shape)),
    )
    return posterior(model, point, level, components=components, seed=seed, check=False)
