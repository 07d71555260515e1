"""Statistics of nodes that are blocks of variables, such as a pixel's channels or a category's levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .stats import HessianStats, PairStats, Stats

_SIZES = ("mean_abs", "std_abs", "floor")


def by_block(stats: Stats, blocks: ArrayLike) -> Stats:
    """`blocks` numbers each variable's node, from 0 with none left out.

    Between two nodes, a size is the Frobenius norm of their entries' sizes, and the mean is their entries'
    mean. A node's own entry is the mean of its variables' diagonal entries.
    """
    dim = (stats.diagonal if isinstance(stats, PairStats) else stats.mean).shape[1]
    numbers = np.asarray(blocks).reshape(-1)
    if (
        numbers.dtype.kind not in "iu"
        or len(numbers) != dim
        or numbers.min() < 0
        or not np.bincount(numbers).all()
    ):
        raise ValueError(
            f"blocks must give each of the {dim} variables a node's number, from 0 with none left out"
        )
    owners = torch.as_tensor(numbers.astype(np.int64), device=stats.mean.device)
    counts = torch.bincount(owners).to(stats.mean)
    return (_listed if isinstance(stats, PairStats) else _whole)(stats, owners, counts)  # type: ignore[arg-type]


def _summed(values: Tensor, axis: int, owners: Tensor, count: int) -> Tensor:
    return values.new_zeros(*values.shape[:axis], count, *values.shape[axis + 1 :]).index_add_(
        axis, owners, values
    )


def _whole(stats: HessianStats, owners: Tensor, counts: Tensor) -> HessianStats:
    arrays: dict[str, Any] = {}
    for name in (*_SIZES, "mean"):
        if (array := getattr(stats, name)) is not None:
            terms = array.square() if name in _SIZES else array
            sums = _summed(_summed(terms, 1, owners, len(counts)), 2, owners, len(counts))
            arrays[name] = sums.sqrt_() if name in _SIZES else sums.div_(counts[:, None] * counts)
            own = _summed(array.diagonal(dim1=1, dim2=2), 1, owners, len(counts)) / counts
            arrays[name].diagonal(dim1=1, dim2=2).copy_(own)
    return replace(stats, **arrays)


def _listed(stats: PairStats, owners: Tensor, counts: Tensor) -> PairStats:
    distinct, firsts = np.unique(stats.pairs.sort(dim=1).values.cpu().numpy(), axis=0, return_index=True)
    ends = owners[torch.as_tensor(distinct, device=owners.device)].sort(dim=1).values
    is_own = torch.as_tensor(distinct[:, 0] == distinct[:, 1], device=owners.device)
    kept = (ends[:, 0] != ends[:, 1]) | is_own
    pairs, places = ends[kept].unique(dim=0, return_inverse=True)
    columns, on_diagonal = torch.as_tensor(firsts, device=owners.device)[kept], pairs[:, 0] == pairs[:, 1]
    arrays: dict[str, Any] = {"diagonal": _summed(stats.diagonal, 1, owners, len(counts)) / counts}
    for name in (*_SIZES, "mean"):
        values = getattr(stats, name)[:, columns]
        sums, squares = (_summed(terms, 1, places, len(pairs)) for terms in (values, values.square()))
        between = squares.sqrt_() if name in _SIZES else sums / counts[pairs].prod(dim=1)
        arrays[name] = torch.where(on_diagonal, sums / counts[pairs[:, 0]], between)
    return replace(stats, pairs=pairs, **arrays)
