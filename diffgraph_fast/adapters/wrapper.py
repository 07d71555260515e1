"""What every adapter shares."""

from collections.abc import Callable
from typing import Any

from torch import nn


class Wrapper(nn.Module):
    def __init__(self, inner: Callable[..., Any]) -> None:
        super().__init__()
        if not callable(inner):
            raise TypeError(f"the model must be callable, not a {type(inner).__name__}")
        self.inner = inner
        # A module's method hides the weights, by which the device, the type and a checkpoint are known.
        if isinstance(owner := getattr(inner, "__self__", None), nn.Module):
            self.owner = owner
