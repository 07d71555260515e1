"""A small gated MLP. Its gates multiply, so it learns interactions of three variables quickly."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu


class GatedMlp(nn.Module):
    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.first = nn.Linear(dim, 2 * width, bias=False)
        self.norm = nn.LayerNorm(width)
        self.second = nn.Linear(width, 2 * width, bias=False)
        self.biases = nn.Linear(2, 4 * width)
        self.leave = nn.Linear(dim + 2 * width, dim)
        # Training then starts from whatever this network is added to.
        nn.init.zeros_(self.leave.weight)
        nn.init.zeros_(self.leave.bias)

    def start_from_products(self, pairs: list[tuple[int, int]]) -> None:
        """Make the first units x_i silu(x_j) and x_i silu(-x_j), whose difference is the pair's product."""
        values, openings = self.first.weight.data.chunk(2)
        units = [(i, j, sign) for i, j in pairs for sign in (1, -1)]
        for value, opening, (i, j, sign) in zip(values, openings, units, strict=False):
            value.zero_()[i], opening.zero_()[j] = 1, sign
        self.biases.weight.data[: 2 * len(values)] = self.biases.bias.data[: 2 * len(values)] = 0

    def biases_at(self, time: Tensor) -> tuple[Tensor, ...]:
        return self.biases(torch.stack([2 * time - 1, torch.exp(-4 * time)], dim=1)).chunk(2, dim=1)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """`x` is (B, D) and `time` (B,), in [0, 1]."""
        first_bias, second_bias = self.biases_at(time)
        shallow = _gate(self.first(x) + first_bias)
        deep = _gate(self.second(self.norm(shallow)) + second_bias)
        return self.leave(torch.cat([x, shallow, deep], dim=1))


def _gate(wide: Tensor) -> Tensor:
    value, opening = wide.chunk(2, dim=1)
    return value * silu(opening)
