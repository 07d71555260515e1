"""Builds a saved model again."""

from typing import Any

import torch
from torch import Tensor

from ..helpers import storage
from ..schedule import Schedule
from .base import ScoreModel
from .compact import CompactScore
from .pairwise import from_padded
from .paper import PaperNetwork
from .pixels import PixelMixture
from .subset import ColumnSubset
from .unet import UNet

_KINDS: tuple[type[ScoreModel], ...] = (ColumnSubset, CompactScore, PaperNetwork, PixelMixture, UNet)
_ARCHITECTURES = {kind.architecture: kind for kind in _KINDS}


def _build(blueprint: dict[str, Any], schedule: Schedule) -> ScoreModel:
    architecture, options = blueprint["architecture"], dict(blueprint["options"])
    if architecture not in _ARCHITECTURES:
        raise ValueError(f"this release has no {architecture!r} model: upgrade diffgraph-fast")
    if "inner" in options:
        options["inner"] = _build(options["inner"], schedule)
    return _ARCHITECTURES[architecture](tuple(blueprint["shape"]), schedule, **options)


def _upgrade(blueprint: dict[str, Any], tensors: dict[str, Tensor], prefix: str) -> None:
    """From format version 1, in place."""
    options = blueprint["options"]
    if "inner" in options:
        _upgrade(options["inner"], tensors, f"{prefix}inner.")
    if "degree" in options:
        options["links"], energy = None, f"{prefix}pairwise."
        if options.pop("degree"):
            pairs, couplings = from_padded(tensors.pop(f"{energy}neighbours"), tensors[f"{energy}couplings"])
            tensors.update({f"{energy}pairs": pairs, f"{energy}couplings": couplings})
            options["links"] = len(pairs)


def load_model(path: storage.PathLike) -> ScoreModel:
    """Read what ``model.save(path)`` wrote, onto the CPU and in eval mode."""
    return model_from(*storage.read(path, "model"))


def model_from(tensors: dict[str, Tensor], blueprint: dict[str, Any]) -> ScoreModel:
    _upgrade(blueprint, tensors, "state.")
    with torch.random.fork_rng([]):
        model = _build(blueprint, Schedule(tensors.pop("mu"), tensors.pop("sigma")))
    state = {name.removeprefix("state."): tensor for name, tensor in tensors.items()}
    model.to(next(tensor.dtype for tensor in state.values() if tensor.is_floating_point()))
    model.load_state_dict(state)
    return model.eval()
