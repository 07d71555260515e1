"""What the built-in score models share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..helpers import storage
from ..schedule import Schedule


class ScoreModel(nn.Module):
    """A noise predictor ``eps = model(x, t)`` that knows its schedule and the shape of a row."""

    architecture: ClassVar[str]
    prediction = "eps"
    always_fuse = True
    # The sets of three or four variables in which training found an interaction. `save` does not store them.
    interactions: Sequence[tuple[int, ...]] = ()

    def __init__(self, shape: tuple[int, ...], schedule: Schedule, **options: Any) -> None:
        """`options` are the subclass's other arguments, which `save` stores to build it again."""
        super().__init__()
        self.shape, self.schedule, self.options = tuple(shape), schedule, options
        self.dim = math.prod(shape)

    @property
    def fits_interactions(self) -> bool:
        """Whether held-out rows confirmed the `interactions`, so that the model has a network for them."""
        return bool(self.interactions) and self.mlp is not None

    def check_input(self, x: Tensor) -> None:
        if x.shape[1:] != self.shape:
            raise ValueError(f"this model takes rows of shape {self.shape}, not {tuple(x.shape[1:])}")

    def blueprint(self) -> dict[str, Any]:
        return {"architecture": self.architecture, "shape": self.shape, "options": self.options}

    def stored_tensors(self) -> dict[str, Tensor]:
        tensors = {f"state.{name}": tensor for name, tensor in self.state_dict().items()}
        return tensors | {"mu": torch.tensor(self.schedule.mu), "sigma": torch.tensor(self.schedule.sigma)}

    def save(self, path: storage.PathLike) -> None:
        """Write a safetensors file, atomically, that `load_model` reads."""
        if not type(self).__module__.startswith(f"{__package__}."):
            raise TypeError(
                f"load_model could not build a {type(self).__name__}: save its state_dict instead"
            )
        storage.write(path, "model", self.stored_tensors(), self.blueprint())
