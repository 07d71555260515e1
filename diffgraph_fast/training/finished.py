"""Keeps a finished table model in a checkpoint folder.

The pairwise energy is fitted with sums whose order varies on a GPU, so fitting it again would not give the
weights that the folder's levels were sampled with.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..helpers import storage
from ..models.base import ScoreModel
from ..models.loading import model_from

_KIND = "model checkpoint"


class FinishedModel:
    """For training on `rows`, which may have NaN, with these `settings`."""

    def __init__(self, folder: Path, rows: Tensor, settings: Mapping[str, Any]) -> None:
        self._path, self._rows = folder / "finished-model.safetensors", rows
        self._identity = {**settings, "data": storage.digest({"rows": rows.nan_to_num(torch.inf)})}

    def load(self) -> tuple[ScoreModel, Tensor] | None:
        """The model, and the rows with their imputed values."""
        if not self._path.exists():
            return None
        tensors, details = storage.read_checkpoint(self._path, _KIND, self._identity)
        imputed, rows = tensors.pop("imputed"), self._rows
        model = model_from(tensors, details["blueprint"]).to(rows.device)
        model.interactions = [tuple(members) for members in details["interactions"]]
        return model, rows.cpu().masked_scatter(rows.isnan().cpu(), imputed).to(rows.device)

    def save(self, model: ScoreModel, imputed: Tensor) -> None:
        # Levels with no model beside them are from version 0.2.0 or earlier, and may be another run's.
        if not any(self._path.parent.glob("level-*.safetensors")):
            tensors = model.stored_tensors() | {"imputed": imputed.cpu()[self._rows.isnan().cpu()]}
            details = self._identity | {"blueprint": model.blueprint(), "interactions": model.interactions}
            storage.write(self._path, _KIND, tensors, details)
