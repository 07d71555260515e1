"""Which input cells a convolution or a pool reads for each output cell."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Axis(NamedTuple):
    """A window that slides along `inputs` cells. One that is `transposed` slides along the outputs."""

    inputs: int
    outputs: int
    taps: int
    stride: int = 1
    padding: int = 0
    dilation: int = 1
    transposed: bool = False

    def cells(self) -> NDArray[np.int64]:
        """(outputs, taps), with -1 where a tap meets no input."""
        output, reach = np.arange(self.outputs)[:, None], np.arange(self.taps) * self.dilation - self.padding
        cell, rest = (
            np.divmod(output - reach, self.stride) if self.transposed else (output * self.stride + reach, 0)
        )
        return np.where((rest == 0) & (cell >= 0) & (cell < self.inputs), cell, -1)


def cells_under(axes: list[Axis], images: int = 1) -> NDArray[np.int32]:
    """(output cells, taps) for several images, one after the other, with -1 where a tap meets no input."""
    table = np.arange(images)[:, None]
    for axis in axes:
        outer, inner = table[:, None, :, None], axis.cells()[None, :, None, :]
        table = np.where((outer < 0) | (inner < 0), -1, outer * axis.inputs + inner)
        table = table.reshape(len(outer) * axis.outputs, -1)
    return table.astype(np.int32)
