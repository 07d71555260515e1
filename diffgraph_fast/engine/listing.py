"""A caller's list of pairs, and the entries of a Hessian that the kernels keep for it."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor


class Listing(NamedTuple):
    pairs: Tensor  # int64 (P, 2), as they were given
    entries: Tensor  # int32 (E, 2), as `Moments` lists them
    positions: Tensor  # (P,): each pair's place among the entries
    dim: int

    @classmethod
    def of(cls, pairs: Tensor | ArrayLike, rows: Tensor) -> "Listing":
        """On the device of `rows`, (N, D)."""
        given = _checked_pairs(pairs, dim := rows.shape[1])
        entries, positions = _distinct_entries(given, dim)
        arrays = [torch.from_numpy(part).to(rows.device) for part in (given, entries, positions)]
        return cls(arrays[0], arrays[1], arrays[2], dim)


def _checked_pairs(pairs: Tensor | ArrayLike, dim: int) -> NDArray[np.int64]:
    try:
        array = np.asarray(pairs.detach().cpu() if isinstance(pairs, Tensor) else pairs)
    except (TypeError, ValueError) as error:
        raise TypeError(f"pairs must be an array of integers, with the shape (P, 2): {error}") from error
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"pairs must have the shape (P, 2), not {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"pairs must hold integers, not {array.dtype}")
    for row in np.flatnonzero(((array < 0) | (array >= dim)).any(axis=1))[:1]:
        raise ValueError(
            f"pairs[{row}] is {tuple(array[row].tolist())}, which is out of range: a row has {dim} "
            f"variables, so indices run from 0 to {dim - 1}"
        )
    return array.astype(np.int64, order="C")


def _distinct_entries(pairs: NDArray[np.int64], dim: int) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """The distinct entries to keep, with the whole diagonal first, and each pair's position among them."""
    low, high = pairs.min(axis=1), pairs.max(axis=1)
    # Off the diagonal, entries are in the order of their rows, which suits the cache.
    codes = np.concatenate([np.arange(dim), np.where(low == high, low, high * dim + low)])
    distinct, positions = np.unique(codes, return_inverse=True)
    entries = np.column_stack(np.divmod(distinct, dim))
    entries[:dim, 0] = entries[:dim, 1]
    return entries.astype(np.int32), positions[dim:]
