"""Linear regression and Gram-Schmidt orthonormalisation, for batches of small problems with many rows."""

from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..kernels.rows import row_products

Array = TypeVar("Array", Tensor, NDArray)

# For each type, a ridge penalty just large enough to outweigh the rounding of the sums: a share of each
# regressor's sum of squares, and the sum of squares that is added to that first.
_RIDGES = {torch.float32: (1e-6, 1.0), torch.float64: (1e-9, 1e-11)}
_MAX_RIDGE_INCREASES = 12
# Gram-Schmidt drops a function if what is new in it has less than this mean square, or this share of its own.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-7, 1e-5


def _as_tensor(array: Tensor | NDArray) -> Tensor:
    return (
        array if isinstance(array, Tensor) else torch.from_numpy(np.require(array, requirements=["C", "W"]))
    )


class LeastSquares:
    """B regressions, each on the K rows of its `design`, (B, K, n). Collinear regressors are allowed.

    `used`, (B, n), is 1 for the observations that each regression is fitted on, and by default all.
    """

    def __init__(self, design: Tensor | NDArray, used: Tensor | None = None) -> None:
        self._design = _as_tensor(design)
        self._fitted = self._design if used is None else self._design * used[:, None]
        with torch.autocast("cpu", enabled=False):
            gram = row_products(self._fitted).double()
        squares, (share, least) = gram.diagonal(dim1=1, dim2=2), _RIDGES[self._design.dtype]
        self.n_regressors = squares.count_nonzero(dim=1)
        ridge, failed = share * (squares + least), torch.ones_like(self.n_regressors, dtype=torch.bool)
        for increase in range(_MAX_RIDGE_INCREASES):
            squares += ridge * failed[:, None] * 10**increase
            self._root, errors = torch.linalg.cholesky_ex(gram)
            if not (failed := errors > 0).any():
                return
        raise FloatingPointError("a regression met NaN or infinity")

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """The slopes, (B, T, K), and the residuals at all n observations, for `targets`, (B, T, n)."""
        wanted = _as_tensor(targets).to(self._design.dtype)
        with torch.autocast("cpu", enabled=False):
            products = row_products(self._fitted, wanted).double()
            slopes = torch.cholesky_solve(products, self._root).mT.to(wanted.dtype)
            residuals = torch.baddbmm(wanted, slopes, self._design, alpha=-1)
        return (slopes, residuals) if isinstance(targets, Tensor) else (slopes.numpy(), residuals.numpy())


def residuals_on(design: NDArray, targets: NDArray) -> NDArray:
    """The residuals of one regression of `targets`, (T, n), on `design`, (K, n)."""
    return LeastSquares(design[None]).solve(targets[None])[1][0]


def precision_matrix(scores: NDArray) -> NDArray[np.float64]:
    """The inverse covariance of standardised `scores`, (D, n). Row i gives i's regression on the rest."""
    wide = scores.astype(float)
    return np.linalg.inv(wide @ wide.T / wide.shape[1] + _NEGLIGIBLE * np.eye(len(wide)))


def orthonormalising(gram: Tensor) -> Tensor:
    """Gram-Schmidt as lower triangular matrices, (..., K, K). A function that adds nothing becomes zero."""
    wide = gram.double()
    least = _NEGLIGIBLE + _NEGLIGIBLE_SHARE * wide.diagonal(dim1=-2, dim2=-1)
    size = gram.shape[-1]
    both = torch.cat([wide, torch.eye(size, device=gram.device).expand_as(wide)], dim=-1)
    for k in range(size):
        power, row = both[..., k, k], both[..., k, :]
        row *= torch.where(power > least[..., k], power.rsqrt(), 0)[..., None]
        both[..., k + 1 :, :] -= row[..., k + 1 : size, None] * row[..., None, :]
    return both[..., size:].to(gram.dtype)


def orthonormalised(functions: Tensor) -> Tensor:
    """(B, K, n) functions, made uncorrelated in their order and given a mean square of 1."""
    return orthonormalising(row_products(functions) / functions.shape[-1]) @ functions
