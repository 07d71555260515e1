"""One view of the distinct pairs i < j, whether the statistics are whole matrices or a list."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from ..engine.stats import HessianStats, PairStats

Stats = HessianStats | PairStats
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
