"""Keeps each finished level of `hessian_stats` in a folder, so that a killed run can resume."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..helpers import storage
from .caller import Caller
from .settings import Settings

_KIND, _FILES = "level checkpoint", "level-*.safetensors"
# Loose enough for another device's rounding. Weights, where visible, are compared exactly.
_PROBE_TOLERANCE, _TF32_PROBE_TOLERANCE, _HALF_PROBE_TOLERANCE = 1e-4, 5e-3, 2e-2
# A checkpoint of format version 1 is from another solver, so a model that is fitted again differs this much.
_REFITTED_TOLERANCE = 0.3


def job_identity(caller: Caller, anchors: Tensor, settings: Settings, pairs: Tensor | None) -> dict[str, Any]:
    """What must be the same for two runs' parts to belong together."""
    state = caller.model.state_dict() if isinstance(caller.model, nn.Module) else {}
    return {
        "model": storage.digest({name: value for name, value in state.items() if isinstance(value, Tensor)}),
        "anchors": storage.digest({"anchors": anchors}),
        "schedule": storage.digest({}, [caller.schedule.mu.tolist(), caller.schedule.sigma.tolist()]),
        "prediction": caller.prediction,
        "pairs": None if pairs is None else storage.digest({"pairs": pairs}),
        **settings.identity(),
    }


class SavedJob(NamedTuple):
    identity: dict[str, Any]
    found_pairs: Tensor | None  # if the job was given none


def saved_job(folder: storage.PathLike | None) -> SavedJob | None:
    """The job whose levels are in `folder`, if there are any."""
    if (path := None if folder is None else min(Path(folder).glob(_FILES), default=None)) is None:
        return None
    tensors, details = storage.read_checkpoint(path, _KIND, {})
    return SavedJob(details, tensors.get("found_pairs"))


class LevelCheckpoint:
    def __init__(
        self,
        folder: storage.PathLike,
        identity: dict[str, Any],
        caller: Caller,
        anchors: Tensor,
        found_pairs: Tensor | None,
    ) -> None:
        self._folder, self._identity = Path(folder), identity
        self._found = {} if found_pairs is None else {"found_pairs": found_pairs}
        self.has_floors = True  # version 1 kept none
        self._folder.mkdir(parents=True, exist_ok=True)
        # A plain function shows no weights, so it is known by what it returns.
        self._probe = (
            caller(anchors[:4], identity["levels"][-1], torch.arange(len(anchors[:4]), device=anchors.device))
            .float()
            .cpu()
        )
        self._tolerance = _PROBE_TOLERANCE if caller.dtype.itemsize >= 4 else _HALF_PROBE_TOLERANCE
        # On a GPU float32 may be TF32. A function with no weights has only the probe to be known by.
        if caller.dtype == torch.float32 and (
            caller.device.type != "cpu" or identity["model"] != storage.digest({})
        ):
            self._tolerance = _TF32_PROBE_TOLERANCE
        self._is_refitted = caller.traits.refitted_on_resume

    def restore(self, results: Tensor) -> dict[int, int | None]:
        """Copy the saved levels into `results`, (4, M, ...), and give each one's recorded calls."""
        levels = self._identity["levels"]
        restored = {}
        for path in sorted(self._folder.glob(_FILES)):
            rest = {name: value for name, value in self._identity.items() if name != "model"}
            tensors, details = storage.read_checkpoint(path, _KIND, rest)
            refitted = self._is_refitted and "pairs" not in details
            tolerance = _REFITTED_TOLERANCE if refitted else self._tolerance
            alike = (tensors["probe"] - self._probe).norm() <= tolerance * self._probe.norm()
            if not (alike and (refitted or details["model"] == self._identity["model"])):
                raise storage.foreign_checkpoint(path, "model")
            position = levels.index(details["level"])
            statistics = tensors["statistics"]
            results[: len(statistics), position] = statistics
            self.has_floors &= len(statistics) == len(results)
            restored[details["level"]] = details.get("n_calls")
        return restored

    def save(self, level: int, statistics: Tensor, calls: int) -> None:
        tensors = {"statistics": statistics, "probe": self._probe, **self._found}
        details = {**self._identity, "level": level, "n_calls": calls}
        storage.write(self._folder / f"level-{level}.safetensors", _KIND, tensors, details)
