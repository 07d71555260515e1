"""The Gaussian tool that people with wide tables use: pyhuge, which only the benchmarks need."""

import pyhuge
from numpy.typing import NDArray
from scipy.sparse import csr_array


def huge_graph(X: NDArray) -> csr_array:
    """Normal scores, neighbourhood selection, and the rotation information criterion."""
    path = pyhuge.huge(pyhuge.huge_npn(X, verbose=False), method="mb", verbose=False)
    chosen = csr_array(pyhuge.huge_select(path, criterion="ric", verbose=False).refit != 0)
    return chosen + chosen.T
