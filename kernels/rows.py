"""Batches of small products of long rows, which training and the tests spend most of their time on."""

import functools

import torch
from torch import Tensor

from .cpu import CpuBackend
from .interface import BackendUnavailableError

# With more rows than this on both sides, BLAS earns back its copies.
_MOST_ROWS = 256


@functools.cache
def _native() -> CpuBackend | None:
    try:
        return CpuBackend()
    except BackendUnavailableError:
        return None


def row_products(left: Tensor, right: Tensor | None = None) -> Tensor:
    """``left @ right.mT`` for (B, m, n) and (B, k, n). By default `right` is `left`."""
    left = left.contiguous()
    right = left if right is None else right.contiguous()
    small = min(left.shape[1], right.shape[1]) <= _MOST_ROWS
    if small and left.is_cpu and left.dtype == right.dtype == torch.float32 and (backend := _native()):
        return backend.row_products(left, right)
    return left @ right.mT
