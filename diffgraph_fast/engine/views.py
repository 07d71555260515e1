"""One view of the distinct pairs i < j, whether the statistics are whole matrices or a list."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from .stats import PairStats, Stats

Values = NDArray[np.float32]


def upper_triangle(dim: int) -> NDArray[np.bool_]:
    return ~np.tri(dim, dtype=bool)


def symmetric(pairs: NDArray, dim: int) -> NDArray:
    """The (D, D) matrix with these values for the pairs i < j, and a zero diagonal."""
    matrix = np.zeros((dim, dim), dtype=pairs.dtype)
    matrix[upper_triangle(dim)] = matrix.T[upper_triangle(dim)] = pairs
    return matrix


def sparse_symmetric(values: NDArray, first: NDArray, second: NDArray, dim: int) -> csr_array:
    """The same for distinct listed pairs. Zeros are not stored."""
    kept = values != 0
    ends = np.stack([first[kept], second[kept]])
    return csr_array((np.tile(values[kept], 2), (ends.ravel(), ends[::-1].ravel())), shape=(dim, dim))


def positions_in(listed: NDArray[np.int64], sought: NDArray[np.int64]) -> NDArray[np.intp]:
    """Where each of the `sought` pairs is among the `listed`, or -1. Both are (P, 2), with i < j."""
    codes, wanted = (pairs.astype(np.int64) @ (2**32, 1) for pairs in (listed, sought))
    order = np.append(np.argsort(codes), -1)
    places = order[np.searchsorted(codes, wanted, sorter=order[:-1])]
    return np.where(np.append(codes, -1)[places] == wanted, places, -1)


def entries_of(stats: Stats, name: str, pairs: NDArray[np.int64]) -> NDArray[np.float64]:
    """(M, P): one of the statistics for `pairs` i < j. It is zero for those that are not listed."""
    array: Tensor = getattr(stats, name)
    if isinstance(stats, PairStats):
        positions = positions_in(np.sort(stats.pairs.cpu().numpy(), axis=1), pairs)
        return np.pad(array.cpu().double().numpy(), ((0, 0), (0, 1)))[:, positions]
    return array[:, pairs[:, 0], pairs[:, 1]].cpu().double().numpy()


def values_at(matrix: NDArray | csr_array, first: NDArray, second: NDArray) -> NDArray:
    return matrix[first, second] if len(first) else np.empty(0, dtype=matrix.dtype)


def pairs_of(adjacency: NDArray | csr_array) -> NDArray[np.int64]:
    """(P, 2): the pairs i < j that are not zero, in rising order."""
    pairs = np.column_stack(adjacency.nonzero()).astype(np.int64)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


class PairView:
    """`first` and `second` are each pair's variables. `total` counts unlisted pairs too."""

    def __init__(self, stats: Stats) -> None:
        self.stats = stats
        if isinstance(stats, PairStats):
            self.diagonal = stats.diagonal.cpu().numpy()
            self.dim = dim = self.diagonal.shape[1]
            ends = np.sort(stats.pairs.cpu().numpy(), axis=1)
            positions = np.unique(ends[:, 0] * dim + ends[:, 1], return_index=True)[1]
            self._positions = positions[ends[positions, 0] != ends[positions, 1]]
            self.first, self.second = ends[self._positions].T
        else:
            self.diagonal = stats.mean.diagonal(dim1=1, dim2=2).cpu().numpy()
            self.dim = dim = self.diagonal.shape[1]
            self._positions = upper_triangle(dim)
            self.first, self.second = (index.astype(np.int32) for index in np.triu_indices(dim, 1))
        self.total = dim * (dim - 1) // 2

    @property
    def pairs(self) -> NDArray[np.int64]:
        return np.column_stack([self.first, self.second]).astype(np.int64)

    def values(self, name: str, position: int) -> Values:
        """One of the statistics, at the level that is in this `position`."""
        array: Tensor = getattr(self.stats, name)
        values = array[position].cpu().numpy()[self._positions]
        if not np.isfinite(values).all():
            raise ValueError(f"stats.{name} contains NaN or infinity")
        return values

    def matrix(self, values: NDArray) -> NDArray | csr_array:
        """(D, D) and symmetric: sparse for listed pairs."""
        if isinstance(self.stats, PairStats):
            return sparse_symmetric(values, self.first, self.second, self.dim)
        return symmetric(values, self.dim)
