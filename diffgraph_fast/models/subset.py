"""Presents a model of some columns, in its own order, as a model of the whole table."""

from typing import Any

import torch
from torch import Tensor

from ..schedule import Schedule
from .base import ScoreModel


class ColumnSubset(ScoreModel):
    """`inner` models the listed `columns`. The others are independent standard normals."""

    architecture = "subset"
    columns: Tensor
    gain: Tensor

    def __init__(
        self, shape: tuple[int, ...], schedule: Schedule, inner: ScoreModel, columns: list[int]
    ) -> None:
        super().__init__(shape, schedule, columns=columns)
        self.inner = inner
        example = next(inner.parameters())
        self.register_buffer("columns", torch.tensor(columns, device=example.device), persistent=False)
        gain = schedule.sigma / (schedule.mu**2 + schedule.sigma**2)
        self.register_buffer("gain", example.new_tensor(gain), persistent=False)

    def blueprint(self) -> dict[str, Any]:
        return super().blueprint() | {"options": {**self.options, "inner": self.inner.blueprint()}}

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        self.check_input(x)
        return (x * self.gain[t, None]).index_copy(1, self.columns, self.inner(x[:, self.columns], t))
