"""Probing by graph colouring (Tang and Saad), for the diagonal of a matrix whose variables lie on a grid.

Variables of different colours get exactly orthogonal probes. Variables of one colour are far apart, so only
the small entries between distant variables add error to the diagonal.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Offsets are weighed up to this many cells along an axis, and up to this many offsets in all.
_REACH, _MOST_OFFSETS = 12, 50_000


def grid_colours(shape: tuple[int, ...], count: int) -> NDArray[np.int64]:
    """A linear function of each cell's indices, modulo `count`. Its slopes are chosen axis by axis."""
    reach = min(_REACH, max(int((_MOST_OFFSETS ** (1 / len(shape)) - 1) / 2), 1))
    slopes = [1]
    for axis in range(len(shape) - 2, -1, -1):
        steps = [range(-min(reach, length - 1), min(reach, length - 1) + 1) for length in shape[axis:]]
        offsets = np.array([offset for offset in itertools.product(*steps) if any(offset)]).reshape(
            -1, len(steps)
        )
        collides = (np.arange(count)[:, None] * offsets[:, 0] + offsets[:, 1:] @ slopes) % count == 0
        slopes.insert(0, int((collides @ np.square(offsets).sum(axis=1) ** -2.0).argmin()))
    return np.indices(shape).reshape(len(shape), -1).T @ slopes % count


class Layout(NamedTuple):
    """Columns and rows of a Hartley matrix, such that its first rows tell the colours apart."""

    columns: Tensor  # for each variable, and then each spare one
    frequencies: Tensor  # all the rows, in the order in which they are probed

    @classmethod
    def of(cls, shape: tuple[int, ...], probes: int, spare: int) -> "Layout":
        """With N = probes * m, the rows 0, m, 2 m, ... see a column modulo `probes`. 0 is constant."""
        colours = torch.from_numpy(np.append(grid_colours(shape, probes - 1), np.arange(spare)) + 1)
        ordered, order = colours.sort(stable=True)
        ranks = torch.empty_like(colours)
        ranks[order] = torch.arange(len(colours), device="cpu") - torch.searchsorted(ordered, ordered)
        repeats = int(ranks.max()) + 1
        shifts = torch.from_numpy(np.append(0, np.random.default_rng(0).permutation(repeats - 1) + 1))
        return cls(
            colours + probes * ranks,
            (shifts[:, None] + repeats * torch.arange(probes, device="cpu")).flatten(),
        )
