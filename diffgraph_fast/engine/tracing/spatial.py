"""Convolutions, pooling and resampling as layers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.program import Value
from ...kernels.windows import Axis, cells_under
from .codes import Frame, UntraceableError
from .rules import Rules, Traced

# Linear, the same for every channel, and a product of one map for each of their last 1, 2 or 3 axes.
_RESAMPLINGS = (
    "avg_pool",
    "_adaptive_avg_pool",
    "upsample_",
    "_upsample_",
    "reflection_pad",
    "replication_pad",
)


def is_resampling(name: str) -> bool:
    return name.startswith(_RESAMPLINGS) and "backward" not in name


def _each(sizes: Sequence[int], count: int) -> list[int]:
    return list(sizes) * (count // len(sizes))


class Spatial(Rules):
    def _over_cells(self, x: Tensor, lengths: Sequence[int], layer: Callable[[Value], Value]) -> Traced:
        """`layer` takes the last axes of `x` to these `lengths`, and keeps each feature apart."""
        first = x.ndim - len(lengths)
        (codes, place), frame = self._read(x, range(first, x.ndim)), Frame(range(first), range(first, x.ndim))
        return self._book.codes(
            layer(self._book.value(codes, frame)), frame, [*codes.shape[:first], *lengths]
        ), place

    def aten_convolution(
        self,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        stride: list[int],
        padding: list[int],
        dilation: list[int],
        transposed: bool,
        output_padding: list[int],
        groups: int,
    ) -> Traced:
        if self._shadows.knows(weight):
            raise UntraceableError("convolves with weights that depend on x")
        (codes, place), weight, axes = self._read(x, range(1, x.ndim)), weight.detach().cpu(), []
        options = (_each(sizes, x.ndim - 2) for sizes in (stride, padding, dilation, output_padding))
        for length, taps, step, pad, gap, extra in zip(x.shape[2:], weight.shape[2:], *options, strict=True):
            beyond = gap * (taps - 1) + 1 - 2 * pad
            outputs = (length - 1) * step + beyond + extra if transposed else (length - beyond) // step + 1
            axes.append(Axis(length, outputs, taps, step, pad, gap, transposed))
        if transposed:
            weight = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
        frame, shape = Frame([1], [0, *range(2, x.ndim)]), [len(weight), *(axis.outputs for axis in axes)]
        result = self._builder.convolution(self._book.value(codes, frame), weight, groups, axes)
        traced = self._book.codes(result, frame, [len(codes), *shape]), place
        return self._by_channel(traced, [len(x), *shape], None, bias)

    def aten__convolution(self, *args: Any) -> Traced:
        """As TorchScript calls it, with flags for cuDNN at the end."""
        return self.aten_convolution(*args[:9])

    def aten_max_pool2d_with_indices(
        self,
        x: Tensor,
        kernel_size: list[int],
        stride: Sequence[int] = (),
        padding: Sequence[int] = (0,),
        dilation: Sequence[int] = (1,),
        ceil_mode: bool = False,
    ) -> Traced:
        options = [_each(sizes, 2) for sizes in (kernel_size, stride or kernel_size, padding, dilation)]
        lengths = torch.ops.aten.max_pool2d(torch.zeros(1, *x.shape[-2:]), *options, ceil_mode).shape[1:]
        cells = cells_under([Axis(*sizes) for sizes in zip(x.shape[-2:], lengths, *options, strict=True)])
        return self._over_cells(x, lengths, lambda value: self._builder.pool(value, cells))

    def resampled(self, name: str, x: Tensor, operator: Callable[[Tensor], Tensor]) -> Traced:
        """Reads the operator's weights off its response to a line of ones across each axis in turn."""
        sizes = x.shape[-int(next(letter for letter in name if letter.isdigit())) :]
        flat = operator(torch.ones(1, 1, *sizes, dtype=torch.float64))[0, 0]
        cells, weights = np.zeros((1, 1), dtype=np.int32), np.ones((1, 1))
        for axis, length in enumerate(sizes):
            others = [other for other in range(len(sizes)) if other != axis]
            lines = torch.eye(length, dtype=torch.float64).view(
                length, 1, *(-1 if a == axis else 1 for a in range(len(sizes)))
            )
            response = operator(lines.expand(length, 1, *sizes).contiguous())[:, 0].numpy()
            matrix = response.sum(axis=tuple(other + 1 for other in others)).T
            own = np.argsort(matrix == 0, axis=1, kind="stable")[:, : np.count_nonzero(matrix, axis=1).max()]
            shape = len(cells) * len(matrix), -1
            cells = (cells[:, None, :, None] * length + own[None, :, None, :]).reshape(shape)
            weights = (
                weights[:, None, :, None] * np.take_along_axis(matrix, own, 1)[None, :, None, :]
            ).reshape(shape)
        # Each axis's matrix carries the sum over the other axes.
        weights /= float(flat.sum()) ** (len(sizes) - 1)
        cells = np.where(weights == 0, -1, cells).astype(np.int32)
        return self._over_cells(
            x, flat.shape, lambda value: self._builder.pool(value, cells, weights.astype(np.float32))
        )
