"""MLPs in the styles of public projects, written as their users would: ``STYLES[name](dim, width)``."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import diffgraph_fast as dg
from diffgraph_fast.models.paper import sinusoidal_embedding


class TimeEmbedding(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width, self.net = (
            width,
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)),
        )

    def forward(self, t: Tensor) -> Tensor:
        return self.net(sinusoidal_embedding(t, self.width))


class Tabular(nn.Module):
    """As for tables (TabDDPM): time and a label are added once, then ReLU and dropout."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.enter, self.time, self.label = (
            nn.Linear(dim, width),
            TimeEmbedding(width),
            nn.Embedding(3, width),
        )
        layers = [
            part for _ in range(3) for part in (nn.Linear(width, width), nn.ReLU(True), nn.Dropout(0.1))
        ]
        self.net = nn.Sequential(*layers, nn.Linear(width, dim))

    def forward(self, x: Tensor, t: Tensor, y: Tensor) -> Tensor:
        embedding = self.time(t)
        embedding += F.silu(self.label(y))
        return self.net(self.enter(x) + embedding)


class Toy(nn.Module):
    """As for toy data (tiny-diffusion): Fourier features of x beside those of time, and GELU residuals."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.enter, self.leave = nn.Linear(8 * dim + 32, width), nn.Linear(width, dim)
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(3))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        angles = x.unsqueeze(-1) * torch.tensor([0.1, 0.3, 1.0, 3.0])
        waves = torch.cat([angles.sin(), angles.cos()], dim=-1).flatten(1)
        hidden = F.gelu(self.enter(torch.cat([waves, sinusoidal_embedding(t, 32)], dim=-1)))
        for block in self.blocks:
            hidden = hidden + F.gelu(block(hidden))
        return self.leave(hidden)


class Film(nn.Module):
    """As for control (Diffusion Policy): group norm, Mish, and a scale and shift from time."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.time, self.films, self.leave = TimeEmbedding(64), nn.Linear(64, 8 * width), nn.Linear(width, dim)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(size, width), nn.GroupNorm(8, width), nn.Mish())
            for size in (dim, width, width, width)
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        for block, film in zip(self.blocks, self.films(self.time(t)).chunk(4, dim=1), strict=True):
            scale, shift = film.chunk(2, dim=1)
            x = block(x) * (1 + scale) + shift
        return self.leave(x)


class Modulated(nn.Module):
    """As for tokens (MAR): adaptive layer norm, and gated residuals."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.enter, self.time, self.leave = nn.Linear(dim, width), TimeEmbedding(width), nn.Linear(width, dim)
        self.modulations = nn.ModuleList(nn.Linear(width, 3 * width) for _ in range(3))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(3)
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        hidden, time = self.enter(x), F.silu(self.time(t))
        for block, modulation in zip(self.blocks, self.modulations, strict=True):
            shift, scale, gate = modulation(time).chunk(3, dim=-1)
            hidden = hidden + gate * block(
                F.layer_norm(hidden, hidden.shape[1:], eps=1e-6) * (1 + scale) + shift
            )
        return self.leave(hidden)


class Cells(nn.Module):
    """As for single cells (scDiffusion): a U of dense layers with skips, here with batch norm."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        sizes = [
            (dim, width),
            (width, width // 2),
            (width // 2, width // 2),
            (width, width),
            (2 * width, width),
        ]
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(*size), nn.BatchNorm1d(size[1]), nn.LeakyReLU(0.2)) for size in sizes
        )
        self.time, self.leave = TimeEmbedding(width), nn.Linear(width, dim)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        outer = self.layers[0](x) + self.time(t)
        inner = self.layers[1](outer)
        hidden = self.layers[3](torch.cat([self.layers[2](inner), inner], dim=1))
        return self.leave(self.layers[4](torch.cat([hidden, outer], dim=1)))


class Flow(nn.Module):
    """As for flow matching (TorchCFM): time as one more column, and SELU."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        layers = [part for size in (dim + 1, width, width) for part in (nn.Linear(size, width), nn.SELU())]
        self.net = nn.Sequential(*layers, nn.Linear(width, dim))

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        return self.net(torch.cat([x, time[:, None]], dim=-1))


class Preconditioned(nn.Module):
    """As for denoisers (k-diffusion): EDM's scalings round a hand-written RMS norm and SwiGLU."""

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.enter, self.time, self.leave = nn.Linear(dim, width), TimeEmbedding(width), nn.Linear(width, dim)
        self.ups = nn.ModuleList(nn.Linear(width, 2 * width, bias=False) for _ in range(2))
        self.downs = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(2))

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        total = (sigma[:, None] ** 2 + 1).sqrt()
        hidden = self.enter(x / total) + self.time(sigma.log() / 4)
        for up, down in zip(self.ups, self.downs, strict=True):
            value, gate = up(hidden * torch.rsqrt(hidden.pow(2).mean(-1, keepdim=True) + 1e-6)).chunk(
                2, dim=-1
            )
            hidden = hidden + down(value * F.silu(gate))
        return x / total**2 + sigma[:, None] / total * self.leave(hidden)


def _adapted(kind: type[nn.Module], adapter: Callable[..., nn.Module]) -> Callable[[int, int], nn.Module]:
    return lambda dim, width: adapter(kind(dim, width))


STYLES: dict[str, Callable[[int, int], nn.Module]] = {
    "tabular": _adapted(Tabular, partial(dg.conditioned, y=torch.tensor([2]))),
    "toy": Toy,
    "film": Film,
    "modulated": Modulated,
    "cells": Cells,
    "flow": _adapted(Flow, partial(dg.from_velocity, data_at=1)),
    "preconditioned": _adapted(Preconditioned, dg.from_denoiser),
}
