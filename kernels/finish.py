"""From co-moments to Hessians and their sampling errors, in float64, which TF32 and autocast do not touch.

Each coordinate's end is a part that its control explains, with variance E, and a residual, with variance R.
The control takes out the error of the product of two explained parts. What is left has the variance
``(E_i R_j + R_i E_j + R_i R_j) / N`` if i and j are independent, whatever their distributions.
"""

import math

import torch
from torch import Tensor

from .interface import Finish, Fold, Moments, Tweedie

# A residual is known no better than the float32 sums that it is the difference of, nor than the ends.
_ROUNDING_OF_SUMS, _ROUNDING_OF_ENDS = 2.0**-22, 2.0**-44


def mirror_lower(matrices: Tensor) -> Tensor:
    """Make the matrices symmetric, in place, from their lower triangles."""
    return matrices.tril_().add_(matrices.tril(-1).mT)


def diagonal_of(entries: Tensor, dim: int) -> Tensor:
    """A view, of matrices, (A, D, D), or of listed entries, (A, E)."""
    return entries.diagonal(dim1=1, dim2=2) if entries.ndim == 3 else entries[:, :dim]


def _resolved(residual: Tensor, gap: Tensor, explained: Tensor) -> Tensor:
    return torch.maximum(residual, _ROUNDING_OF_SUMS * gap + _ROUNDING_OF_ENDS * explained)


def _regress(moments: Moments, control_variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The co-moments, E and R under the regression control. The moments are those of x - L, and of L.

    With ``B = C_xL C_LL^-1``, ``Cov = B Q B' + c (C_xx - B C_LL B')``. The factor c restores the degrees
    of freedom that the fit took from the residual, and removes what the error of B adds to ``B Q B'``.
    """
    samples, dim = moments.count, moments.xx.shape[-1]
    # The _ex form reads the lower triangle only and does not synchronise; a failure shows up as NaN.
    root = torch.linalg.cholesky_ex(moments.ll).L
    fitted = torch.linalg.solve_triangular(root, moments.xl.mT, upper=False)
    slopes = torch.linalg.solve_triangular(root.mT, fitted, upper=True)
    diagonal_of(slopes, dim).add_(1)
    slopes *= control_variance.sqrt()[:, :, None]
    xx = torch.baddbmm(moments.xx, fitted.mT, fitted, alpha=-1)
    residual = diagonal_of(xx, dim) / (samples - 1 - dim)
    factor = (samples - 1) / (samples - 1 - dim) * (1 - dim / (samples - dim - 2))
    xx.baddbmm_(slopes.mT, slopes, beta=factor, alpha=samples - 1)
    explained = (diagonal_of(xx, dim) / (samples - 1) - residual).clamp_(min=0)
    return xx, explained, _resolved(residual, diagonal_of(moments.xx, dim) / samples, explained)


def finished(moments: Moments, tweedie: Tweedie) -> Finish:
    """Apply Tweedie's formula and the control, as far as that can be done for each coordinate."""
    anchors, _, dim = moments.mean.shape
    xx, freedom = moments.xx, float(moments.count - 1)
    scale = tweedie.scale / freedom
    terms = xx.new_zeros(anchors, 4, dim)
    divisors, shifts, u, w = terms.unbind(1)
    divisors += 0.5
    shifts += tweedie.shift
    known = torch.zeros_like(shifts) + tweedie.control_variance
    if moments.control == "none":
        residual, own_share = diagonal_of(xx, dim) / freedom, 1.0
        explained = torch.zeros_like(residual)
    elif moments.control == "diagonal":
        assert moments.gap is not None
        xx, own_share = xx - moments.ll, 0.5
        shifts += tweedie.scale * known
        explained = diagonal_of(moments.ll, dim) / freedom
        residual = _resolved(moments.gap / freedom, moments.gap / freedom, explained)
    else:
        xx, explained, residual = _regress(moments, known)
        freedom, own_share = freedom - dim - 1, 0.0
    # The error is near Gaussian, so its mean size is sqrt(2 / pi) times its spread.
    mean_square = 2 / (math.pi * freedom)
    u += (explained + residual / 2) * (tweedie.scale * mean_square)
    w += residual * tweedie.scale
    return Finish(xx, terms, scale, own_share * mean_square, moments.pairs)


def _ends(finish: Finish, term: int) -> tuple[Tensor, Tensor]:
    """One of the terms, at each entry's row and at its column."""
    values = finish.terms[:, term]
    if finish.pairs is None:
        return values[:, :, None], values[:, None]
    return values.index_select(1, finish.pairs[:, 0]), values.index_select(1, finish.pairs[:, 1])


def hessians(finish: Finish) -> Tensor:
    """Each anchor's Hessian: (A, D, D), or (A, E) for listed pairs."""
    entries = finish.xx * finish.scale
    diagonal_of(entries, finish.terms.shape[2]).add_(finish.terms[:, 1])
    return mirror_lower(entries) if finish.pairs is None else entries


def floors(finish: Finish, entries: Tensor) -> Tensor:
    """The mean absolute sampling error of each of the Hessians' `entries`."""
    (u_i, u_j), (w_i, w_j) = _ends(finish, 2), _ends(finish, 3)
    squares = (u_i * w_j).addcmul_(u_j, w_i).div_(torch.add(*_ends(finish, 0)))
    squares.addcmul_(entries, entries, value=finish.own_share)
    divisors, _, u, w = finish.terms.unbind(1)
    diagonal_of(squares, u.shape[1]).copy_(2 * u * w / divisors)
    return squares.sqrt_()


def fold_plainly(fold: Fold, finish: Finish) -> None:
    """`Backend.fold` in PyTorch. Listed pairs always come here: they are few beside their products."""
    entries = hessians(finish)
    added = len(entries)
    share = added / (fold.count + added)
    fold.floor.lerp_(floors(finish, entries).mean(dim=0), share)
    fold.mean.lerp_(entries.mean(dim=0), share)
    mean_abs = entries.abs_().mean(dim=0)
    fold.m2_abs += entries.sub_(mean_abs).square_().sum(dim=0)
    delta = mean_abs.sub_(fold.mean_abs)
    fold.m2_abs.addcmul_(delta, delta, value=fold.count * share)
    fold.mean_abs.add_(delta, alpha=share)
    fold.count += added
