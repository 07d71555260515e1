"""The directions of the probes: rows of an orthogonal matrix, so that all of them together are exact.

The matrix is Hartley's, ``cas(2 pi f n / N)``, which exists for any size N. A level takes its frequencies f
in a random order, and each anchor gives the columns n to its coordinates at random, with random signs. Column
0 is constant, and takes up the score at the point itself. A few more columns belong to no coordinate, so that
whatever they seem to explain is error.
"""

import math

import torch
from torch import Tensor

from ..kernels.philox import philox
from .colouring import Layout

SPARE_COLUMNS = 2
# Step numbers whose noise no trajectory uses.
_ORDER_STEP, _COLUMN_STEP = 0xFFFB, 0xFFFC


def basis_size(dim: int) -> int:
    """The probes that give the exact Hessian."""
    return 1 + dim + SPARE_COLUMNS


def _random_words(
    seed: int, level: int, step: int, anchors: slice, count: int, device: torch.device
) -> Tensor:
    """(A, count), from Philox's integers, which are the same on every device."""
    counter = [
        torch.arange(-(-count // 4), device=device),
        torch.zeros(1, dtype=torch.long, device=device),
        torch.arange(anchors.start, anchors.stop, device=device)[:, None],
        torch.full((1,), level << 16 | step, device=device),
    ]
    return torch.stack(philox(counter, seed), dim=-1).flatten(1)[:, :count]


class Directions:
    """Those of one level, for `count` anchors. A `layout` replaces the random order of rows and columns."""

    def __init__(
        self, seed: int, level: int, count: int, dim: int, device: torch.device, layout: Layout | None = None
    ) -> None:
        words = _random_words(seed, level, _COLUMN_STEP, slice(0, count), dim + SPARE_COLUMNS, device)
        if layout is None:
            order = _random_words(seed, level, _ORDER_STEP, slice(0, 1), basis_size(dim), device)[0]
            layout = Layout(words.argsort(dim=1, stable=True) + 1, order.argsort(stable=True))
        self._frequencies = layout.frequencies.to(device)
        self.size = size = len(self._frequencies)
        # A column of the second half of the table is one of the first, negated.
        self._columns = (layout.columns.to(device) + size * (words & 1)).int()
        angles = torch.arange(size, dtype=torch.float64, device=device) * (2 * math.pi / size)
        self._values = (angles.cos() + angles.sin()).float()
        self._table: tuple[slice, Tensor] | None = None

    def of(self, anchors: slice, probes: slice) -> Tensor:
        """(A, D + SPARE_COLUMNS, K), with a mean square of 1."""
        if self._table is None or self._table[0] != probes:
            columns = torch.arange(self.size, device=self._values.device)
            half = self._values[(columns[:, None] * self._frequencies[probes]).remainder_(self.size)]
            self._table = probes, torch.cat([half, -half])
        return torch.nn.functional.embedding(self._columns[anchors], self._table[1])
