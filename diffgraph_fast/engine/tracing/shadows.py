"""Remembers, for every element of a tensor that depends on x, which feature of which row it is."""

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor

from ...kernels.program import Value

CONSTANT = -1


class UntraceableError(Exception):
    """Says what a model does that no layer can."""


class Shadows:
    """Each storage has a twin that holds ``feature * batch + row``, so views and writes need no rules."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        # The tensor is held so that no other gets its address.
        self._twins: dict[int, tuple[Tensor, NDArray[np.int64]]] = {}
        self._features, self._count = Value.of_rows(0, 1024, batch), 0

    def knows(self, tensor: object) -> bool:
        return (
            isinstance(tensor, Tensor) and tensor.layout == torch.strided and _address(tensor) in self._twins
        )

    def codes(self, tensor: Tensor) -> NDArray[np.int64]:
        """A view of the twin."""
        if not self.knows(tensor):
            return np.full(tensor.shape, CONSTANT)
        twin = self._twins[_address(tensor)][1]
        return as_strided(
            twin[tensor.storage_offset() :], tensor.shape, [8 * step for step in tensor.stride()]
        )

    def set_codes(self, tensor: Tensor, codes: NDArray[np.int64]) -> None:
        if tensor.dtype != torch.float32:
            raise UntraceableError(f"computes in {tensor.dtype}, and the kernels in float32")
        if tensor.numel():
            if not self.knows(tensor):
                self._twins[_address(tensor)] = (
                    tensor,
                    np.full(tensor.untyped_storage().nbytes() // 4, CONSTANT),
                )
            self.codes(tensor)[...] = codes.reshape(tensor.shape)

    def _by_row(self, array: NDArray, shape: tuple[int, ...]) -> NDArray:
        whole = np.broadcast_to(array, shape) if array.shape != shape else array
        if whole.size % self.batch:
            raise UntraceableError("mixes the rows of a batch")
        return whole.reshape(self.batch, -1)

    def value(self, operand: Tensor | float, shape: tuple[int, ...]) -> Value:
        """`operand`, broadcast to `shape`."""

        def numbers() -> NDArray:
            return self._by_row(
                operand.double().numpy(force=True) if isinstance(operand, Tensor) else np.asarray(operand),
                shape,
            )

        if not (isinstance(operand, Tensor) and self.knows(operand)):
            return Value.constant(numbers())
        codes = self._by_row(self.codes(operand), shape)
        live = codes[0] != CONSTANT
        features = codes[0] // self.batch
        if not (
            codes == np.where(live, features * self.batch + np.arange(self.batch)[:, None], CONSTANT)
        ).all():
            raise UntraceableError("mixes the rows of a batch, or does not keep them on the first axis")
        value = self._features.at(features)
        if live.all():
            return value
        return Value(
            value.rows * live,
            value.scale * live,
            np.where(live, value.shift, numbers()),
        )

    def set_value(self, tensor: Tensor, value: Value) -> None:
        first, self._count = self._count, self._count + len(value.rows)
        if self._count > len(self._features.rows):
            self._features = Value.joined([self._features, Value.of_rows(0, self._count, self.batch)])
        for table, part in zip(self._features, value, strict=True):
            table[..., first : self._count] = part
        codes = np.arange(first, self._count) * self.batch + np.arange(self.batch)[:, None]
        self.set_codes(tensor, np.where(value.live(), codes, CONSTANT))


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
