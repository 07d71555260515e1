"""The random streams of a fit."""

from pathlib import Path

import numpy as np

from ..helpers import storage

_KIND, _MARK = "streams", "streams.safetensors"
# Any number does that a user is unlikely to give as a `spawn_key`.
_KEY = 0xD1FF6A9F


def stream(seed: int, *purpose: int, is_old: bool = False) -> np.random.Generator:
    """Unrelated to ``default_rng(seed)`` and its children, from which a user may well have drawn the data.

    `is_old` gives that very stream, for what version 0.2.0 or earlier began.
    """
    return np.random.default_rng(seed if is_old else np.random.SeedSequence(seed, spawn_key=(_KEY, *purpose)))


def is_from_version_2(checkpoint: storage.PathLike | None) -> bool:
    """Whether a folder holds a fit that version 0.2.0 or earlier began. A new folder is marked as not so.

    That fit drew from ``default_rng(seed)`` and had no categories, so it can resume only in the same way.
    """
    if checkpoint is None or (mark := Path(checkpoint, _MARK)).exists():
        return False
    if any(any(mark.parent.glob(f"{name}.safetensors")) for name in ("level-*", "training", "correction")):
        return True
    mark.parent.mkdir(parents=True, exist_ok=True)
    storage.write(mark, _KIND, {}, {})
    return False
