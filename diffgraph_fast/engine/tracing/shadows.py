"""Remembers, for every element of a tensor that depends on x, its code and its row of the batch."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor

from .codes import CODE_BITS, Codebook, Codes, UntraceableError

CONSTANT = -1
MIXES_ROWS = "mixes the rows of a batch"


class Place(NamedTuple):
    """Where a tensor has the batch: `axis` is ``(outer, batch, anything)`` flattened."""

    axis: int = 0
    outer: int = 1


class Shadows:
    """Each storage has a twin that holds a code with the row above it, so views and writes need no rules."""

    def __init__(self, book: Codebook) -> None:
        self.book, self._batch = book, book.builder.variants
        self._twins: weakref.WeakKeyDictionary[torch.UntypedStorage, Codes] = weakref.WeakKeyDictionary()

    def knows(self, tensor: object) -> bool:
        is_dense = isinstance(tensor, Tensor) and tensor.layout == torch.strided
        return is_dense and tensor.untyped_storage() in self._twins  # type: ignore[attr-defined]

    def twin(self, tensor: Tensor) -> Codes:
        """A view of it."""
        if not self.knows(tensor):
            return np.full(tensor.shape, CONSTANT)
        whole = self._twins[tensor.untyped_storage()]
        return as_strided(
            whole[tensor.storage_offset() :], tensor.shape, [8 * step for step in tensor.stride()]
        )

    def set_twin(self, tensor: Tensor, twin: Codes) -> None:
        if tensor.dtype != torch.float32:
            raise UntraceableError(f"computes in {tensor.dtype}, and the kernels in float32")
        if tensor.numel():
            if not self.knows(tensor):
                storage = tensor.untyped_storage()
                self._twins[storage] = np.full(storage.nbytes() // 4, CONSTANT)
            self.twin(tensor)[...] = twin.reshape(tensor.shape)

    def _by_row(self, array: NDArray, place: Place) -> NDArray:
        """(batch, *shape), where `shape` is the array's with the batch taken out of its axis."""
        before, length, after = (
            array.shape[: place.axis],
            array.shape[place.axis],
            array.shape[place.axis + 1 :],
        )
        if length % (place.outer * self._batch):
            raise UntraceableError(MIXES_ROWS)
        split = array.reshape(*before, place.outer, self._batch, -1, *after)
        return np.moveaxis(split, place.axis + 1, 0).reshape(self._batch, *before, -1, *after)

    def place(self, tensor: Tensor, shape: Sequence[int] | None = None) -> Place:
        """Of the batch in `tensor`, broadcast to `shape`. `read` finds out if it is not truly there."""
        twin = np.broadcast_to(self.twin(tensor), tensor.shape if shape is None else shape)
        if twin.ndim and len(twin) % self._batch == 0:
            ends = twin[:: len(twin) // self._batch].reshape(self._batch, -1)[:, 0] >> CODE_BITS
            if (ends == np.arange(self._batch)).all() and len(twin) == self._batch:
                return Place()
        rows = twin.reshape(-1) >> CODE_BITS
        gap = int((rows == 1).argmax() - (rows == 0).argmax())
        for axis, length in enumerate(twin.shape):
            inner, rest = divmod(gap, math.prod(twin.shape[axis + 1 :]))
            if inner > 0 and not rest and length % (inner * self._batch) == 0:
                return Place(axis, length // (inner * self._batch))
        if (rows >= 0).any() or not twin.ndim:
            raise UntraceableError(MIXES_ROWS)
        return Place()

    def read(self, operand: Tensor | float, place: Place, shape: Sequence[int] | None = None) -> Codes:
        """The codes of one row of `operand`, broadcast to `shape`."""
        tensor = operand if isinstance(operand, Tensor) else torch.tensor(operand, dtype=torch.float64)
        shape = tensor.shape if shape is None else shape

        def numbers() -> NDArray:
            return self._by_row(np.broadcast_to(tensor.double().numpy(force=True), shape), place)

        if not self.knows(tensor):
            return self.book.of_numbers(numbers())
        twin = self._by_row(np.broadcast_to(self.twin(tensor), shape), place)
        codes = twin[0].copy()
        live = codes != CONSTANT
        is_live = live.all()
        for row in range(1, self._batch):
            if not (twin[row] == codes + (row << CODE_BITS) * (1 if is_live else live)).all():
                raise UntraceableError(MIXES_ROWS)
        return codes if is_live else np.where(live, codes, self.book.of_numbers(np.where(live, 0, numbers())))

    def write(self, tensor: Tensor, codes: Codes, place: Place) -> None:
        """`codes` has an axis for each of the tensor's, and may have more of length one."""
        split = codes.reshape(math.prod(codes.shape[: place.axis]) * place.outer, 1, -1)
        twin = split + (np.arange(self._batch) << CODE_BITS)[:, None]
        self.set_twin(
            tensor, twin if split.min() != CONSTANT else np.where(split == CONSTANT, CONSTANT, twin)
        )
