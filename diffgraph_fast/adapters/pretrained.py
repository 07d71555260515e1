"""Loads a diffusers pipeline from a folder or the Hugging Face hub. No code from there is run."""

import warnings
from typing import Any, NamedTuple

from torch import nn

from ..helpers.extras import require
from .diffusers import from_diffusers


class Pretrained(NamedTuple):
    model: nn.Module
    channels: int
    size: tuple[int, int] | None  # (H, W), if the model records it


def load_pretrained(name: str) -> Pretrained:
    """It builds only diffusers' own `UNet2DModel` and schedulers, and reads only safetensors."""
    diffusers = require("diffusers", "diffusers", "a pretrained model")
    diffusers.logging.set_verbosity_error()
    with warnings.catch_warnings():
        # The hub's client warns of the arguments that diffusers passes to it.
        warnings.filterwarnings("ignore", module="huggingface_hub")
        return _loaded(diffusers, name)


def _loaded(diffusers: Any, name: str) -> Pretrained:
    try:
        index = diffusers.DiffusionPipeline.load_config(name)
    except Exception as error:  # the hub's client has many types of error
        raise ValueError(
            f"{name!r} is not auto, unet, a folder with a model_index.json, or a pipeline that the "
            f"Hugging Face hub could serve ({str(error).splitlines()[0]})"
        ) from error
    parts = {key: value for key, value in index.items() if isinstance(value, list) and None not in value}
    if parts.keys() != {"unet", "scheduler"} or parts["unet"] != ["diffusers", "UNet2DModel"]:
        found = ", ".join(f"{key} ({value[-1]})" for key, value in parts.items())
        raise ValueError(
            f"{name!r} is not an unconditional pipeline on pixels, with just a UNet2DModel and a scheduler: "
            f"it has {found}. Use from_diffusers in Python"
        )
    kind = (
        getattr(diffusers, str(parts["scheduler"][-1]), None)
        if parts["scheduler"][0] == "diffusers"
        else None
    )
    if not (isinstance(kind, type) and issubclass(kind, diffusers.SchedulerMixin)):
        raise ValueError(f"the scheduler of {name!r}, {parts['scheduler']}, is not one of diffusers' own")
    unet = _component(diffusers.UNet2DModel, name, "unet", use_safetensors=True, low_cpu_mem_usage=False)
    if unet.class_embedding is not None:
        raise ValueError(f"{name!r} needs class labels: use conditioned and from_diffusers in Python")
    size = unet.config.sample_size
    return Pretrained(
        from_diffusers(unet, _component(kind, name, "scheduler")),
        unet.config.in_channels,
        (size, size) if isinstance(size, int) else size and tuple(size),
    )


def _component(kind: Any, name: str, folder: str, **options: Any) -> Any:
    """Older pipelines keep their components' files at the top, and not in a folder each."""
    try:
        kind.load_config(name, subfolder=folder)
        options["subfolder"] = folder
    except OSError:
        pass
    try:
        return kind.from_pretrained(name, **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"could not load the {folder} of {name!r}, whose weights must be safetensors: "
            f"{str(error).splitlines()[0]}"
        ) from error
