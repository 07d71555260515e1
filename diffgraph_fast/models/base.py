"""What the built-in score models share."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from ..helpers import storage
from ..kernels.program import Program
from ..schedule import Schedule

# The forward of each class as it was defined, to notice one that has been patched since.
_FORWARDS: dict[type, Any] = {kind: kind.forward for kind in (nn.Linear, nn.LayerNorm, nn.ModuleList)}


class BuiltIn(nn.Module):
    """A module of this package, whose forward is on record."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith(f"{__package__}."):
            _FORWARDS[cls] = cls.forward


class ScoreModel(BuiltIn):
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
        if type(self) not in _FORWARDS:
            raise TypeError(
                f"load_model could not build a {type(self).__name__}: save its state_dict instead"
            )
        tensors = {f"state.{name}": tensor for name, tensor in self.state_dict().items()}
        tensors.update(mu=torch.tensor(self.schedule.mu), sigma=torch.tensor(self.schedule.sigma))
        storage.write(path, "model", tensors, self.blueprint())


class TableModel(ScoreModel):
    """A model on flattened rows, which the C++ kernels can run without Python."""

    def describe(self, level: int) -> Program:
        """The forward pass at one level, with everything that depends on time worked out."""
        raise NotImplementedError

    def is_unchanged(self) -> bool:
        """False if a subclass, a hook, a patched method or a swapped layer could have changed the forward."""
        if torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
            return False
        return self._layout == self.current_layout() and all(
            _FORWARDS.get(type(module)) is type(module).forward
            and not (module._forward_hooks or module._forward_pre_hooks)
            and not any(
                callable(getattr(type(module), name, None)) for name in vars(module) if name[0] != "_"
            )
            for module in self.modules()
        )

    def current_layout(self) -> list[str]:
        """Each layer's type and options, and each weight's shape. A subclass keeps it as `_layout`."""
        layers = [
            f"{name} {type(module).__name__} {module.extra_repr()}" for name, module in self.named_modules()
        ]
        return layers + [f"{name} {tuple(weight.shape)}" for name, weight in self.state_dict().items()]
