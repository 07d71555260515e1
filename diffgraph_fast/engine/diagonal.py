"""The diagonal of ``C = I + sigma^2 H``, the posterior covariance in units of the noise's variance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.finish import diagonal_of, floors, hessians
from ..kernels.interface import Finish

# A diagonal with a smaller norm than this is judged as if it had this one.
_NEGLIGIBLE = 0.01
# Biases that all entries share. The regression's ridge and float32 leave this share of H. Factors are
# estimated from the probes that they explain, which leaves this share of the standard error.
_RIDGE_BIAS, _FACTOR_BIAS = 2e-6, 0.2
# The fit alternates between partners and factors, and stops about this far from converging.
_FACTOR_RESOLUTION = 3e-5


class Diagonal(NamedTuple):
    """In float64, for A points."""

    values: Tensor  # (A, D)
    errors: Tensor  # (A, D): standard errors
    trace_errors: Tensor  # (A,)

    @classmethod
    def of(cls, finish: Finish, sigma: float, has_factors: bool = False) -> "Diagonal":
        entries, dim = hessians(finish), finish.terms.shape[2]
        errors = diagonal_of(floors(finish, entries), dim) * (math.sqrt(math.pi / 2) * sigma**2)
        curvatures = sigma**2 * diagonal_of(entries, dim)
        biases = (
            _RIDGE_BIAS * curvatures.abs()
            + torch.finfo(torch.float32).eps
            + has_factors * _FACTOR_BIAS * errors
        )
        # Each missed entry of a symmetric matrix adds the same error to two entries of the diagonal.
        trace_errors = torch.hypot(math.sqrt(2) * errors.norm(dim=1), biases.sum(dim=1))
        errors = torch.hypot(errors, biases + has_factors * _FACTOR_RESOLUTION)
        return cls(1 + curvatures, errors, trace_errors)

    @classmethod
    def by_nystrom(cls, design: Tensor, responses: Tensor, sigma: float) -> "Diagonal":
        """Leave-one-out Nystrom, as in XNysTrace (Epperly, Tropp and Webber). It is exact for a rank under K.

        `design` is (A, D, K), and `responses` is H times it, plus a constant. Each probe in turn estimates
        what the Nystrom approximation from the other probes has missed.
        """
        count = design.shape[2]
        contrasts = torch.linalg.qr(design.new_ones(count, 1, dtype=torch.float64), mode="complete").Q[:, 1:]
        probes = design.double() @ contrasts
        products = (responses.double() @ contrasts).mul_(sigma**2).add_(probes)
        core, overlaps = probes.mT @ products, probes.mT @ probes
        # Rounding, and a network's asymmetry, leave the core indefinite. A shift of C restores it.
        spectrum = torch.linalg.eigvalsh((core + core.mT).nan_to_num() / 2)
        excess = torch.linalg.matrix_norm(core - core.mT) / math.sqrt(count) - 2 * spectrum[:, 0].clamp(max=0)
        shift = (excess / torch.linalg.eigvalsh(overlaps)[:, 0].clamp(min=1e-9) + 1e-9)[:, None, None]
        inverse = torch.linalg.inv_ex((core + core.mT) / 2 + shift * overlaps).inverse
        weights = products.addcmul_(probes, shift) @ inverse
        known = (weights * products).sum(dim=2, keepdim=True) - shift
        # Only the part of a probe that is orthogonal to the others counts, so that part is normalised.
        probes *= (design.shape[1] - count + 2) * torch.linalg.inv_ex(overlaps).inverse.diagonal(
            dim1=1, dim2=2
        )[:, None]
        each = probes.sub_(weights).mul_(weights).div_(inverse.diagonal(dim1=1, dim2=2)[:, None]).add_(known)
        errors = each.std(dim=2) / math.sqrt(count - 1)
        # The K estimates share their probes, so the spread of their traces is about half of the error.
        spread = 2 * each.sum(dim=1).std(dim=1) / math.sqrt(count - 1)
        return cls(each.mean(dim=2), errors, torch.hypot(spread, math.sqrt(2) * errors.norm(dim=1)))

    def relative_errors(self) -> Tensor:
        return self.errors.norm(dim=1) / self.values.norm(dim=1).clamp(min=_NEGLIGIBLE)

    def or_better(self, other: "Diagonal", handicap: float) -> "Diagonal":
        """For each point, the estimate with the smaller errors, after those of `other` are multiplied."""
        chosen = handicap * other.errors.norm(dim=1) < self.errors.norm(dim=1)
        return Diagonal(
            *(
                torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), b, a)
                for a, b in zip(self, other, strict=True)
            )
        )
