"""When and how a 3 x 3 convolution runs in tiles, by Winograd's minimal filtering (Lavin and Gray, 2016)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .windows import Axis, cells_under

# Where each size of tile evaluates its polynomials, besides infinity, as in ``winograd.h``.
# With these, larger tiles round little more than a direct convolution does.
_POINTS = {2: (0.0, 1.0, -1.0), 4: (0.0, 0.625, -0.625, 1.6, -1.6)}
# What the transforms of one channel cost at one place of a tile, in multiply-adds.
_TRANSFORM_COST = 8


class Tiles(NamedTuple):
    side: int
    weight: Tensor  # (places, outputs, inputs)
    cells: NDArray[np.int32]  # each tile's input cells, and then its output cells


def tiled(weight: Tensor, axes: list[Axis], images: int, direct_taps: int) -> Tiles | None:
    """The cheapest tiles for `weight`, (outputs, inputs, 3, 3), or None if the direct form costs less."""
    if len(axes) != 2 or any((a.taps, a.stride, a.dilation, a.transposed) != (3, 1, 1, False) for a in axes):
        return None
    outputs, inputs = weight.shape[:2]

    def cost(side: int) -> int:
        places = images * math.prod(math.ceil(axis.outputs / side) * (side + 2) for axis in axes)
        return places * (outputs * inputs + _TRANSFORM_COST * (outputs + inputs))

    side = min(_POINTS, key=cost)
    if cost(side) >= direct_taps * outputs * inputs:
        return None
    read = [Axis(a.inputs, math.ceil(a.outputs / side), side + 2, side, a.padding) for a in axes]
    written = [Axis(a.outputs, math.ceil(a.outputs / side), side, side) for a in axes]
    cells = np.hstack([cells_under(read, images), cells_under(written, images)])
    points = _POINTS[side]
    rows = [[p**k / math.prod(p - q for q in points if q != p) for k in range(3)] for p in points]
    line = weight.new_tensor([*rows, [0, 0, 1]])
    return Tiles(side, (torch.kron(line, line) @ weight.reshape(-1, 9).T).view(-1, outputs, inputs), cells)
