"""The paper's network for tables."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from ..schedule import Schedule
from .base import ScoreModel

_SLOPE = 0.02


def sinusoidal_embedding(t: Tensor, width: int) -> Tensor:
    """(B,) levels to (B, width): the transformer's position code."""
    half = width // 2
    frequencies = torch.exp(torch.arange(half, device=t.device) * (-math.log(10_000) / (half - 1)))
    angles = t[:, None] * frequencies
    return torch.cat([angles.sin(), angles.cos()], dim=1)


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first_norm, self.first = nn.LayerNorm(width), nn.Linear(width, width, bias=False)
        self.time = nn.Linear(width, width)
        self.second_norm, self.second = nn.LayerNorm(width), nn.Linear(width, width, bias=False)

    def forward(self, hidden: Tensor, embedding: Tensor) -> Tensor:
        inner = self.first(leaky_relu(self.first_norm(hidden), _SLOPE)) + self.time(embedding)
        return hidden + self.second(leaky_relu(self.second_norm(inner), _SLOPE))


class PaperNetwork(ScoreModel):
    """Residual blocks of LayerNorm, LeakyReLU and linear maps: 265,300 parameters at D = 20."""

    architecture = "paper"

    def __init__(self, shape: tuple[int, ...], schedule: Schedule, width: int = 160, depth: int = 3) -> None:
        super().__init__(shape, schedule, width=width, depth=depth)
        self.width = width
        self.embed_time = nn.Linear(width, width)
        self.enter = nn.Linear(self.dim, width, bias=False)
        self.blocks = nn.ModuleList(ResidualBlock(width) for _ in range(depth))
        self.last_norm = nn.LayerNorm(width)
        self.leave = nn.Linear(width, self.dim)

    def embedding(self, t: Tensor) -> Tensor:
        code = sinusoidal_embedding(t, self.width).to(self.embed_time.weight.dtype)
        return leaky_relu(self.embed_time(code), _SLOPE)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        self.check_input(x)
        hidden, embedding = self.enter(x.flatten(1)), self.embedding(t)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        return self.leave(self.last_norm(hidden)).view(x.shape)
