"""What the built-in score models share."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..helpers import storage
from ..schedule import Schedule


class ScoreModel(nn.Module):
    """A noise predictor ``eps = model(x, t)`` that knows its schedule and the shape of a row."""

    architecture: ClassVar[str]
    prediction = "eps"

    def __init__(self, shape: tuple[int, ...], schedule: Schedule, **options: Any) -> None:
        """`options` are the subclass's other arguments, which `save` stores to build it again."""
        super().__init__()
        self.shape, self.schedule, self.options = tuple(shape), schedule, options
        self.dim = math.prod(shape)

    def check_input(self, x: Tensor) -> None:
        if x.shape[1:] != self.shape:
            raise ValueError(f"this model takes rows of shape {self.shape}, not {tuple(x.shape[1:])}")

    def blueprint(self) -> dict[str, Any]:
        return {"architecture": self.architecture, "shape": self.shape, "options": self.options}

    def save(self, path: storage.PathLike) -> None:
        """Write a safetensors file, atomically, that `load_model` reads."""
        if not type(self).__module__.startswith(f"{__package__}."):
            raise TypeError(
                f"load_model could not build a {type(self).__name__}: save its state_dict instead"
            )
        tensors = {f"state.{name}": tensor for name, tensor in self.state_dict().items()}
        tensors.update(mu=torch.tensor(self.schedule.mu), sigma=torch.tensor(self.schedule.sigma))
        storage.write(path, "model", tensors, self.blueprint())
