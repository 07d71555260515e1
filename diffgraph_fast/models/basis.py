"""The smooth functions of one variable from which the pairwise energy is built.

With t = x / sqrt(x^2 + KNEE^2), which is bounded, pairs use (x, t^2, ..., t^PAIR_TERMS) and a variable's own
energy uses (x, x^2 / 2, t, ..., t^UNARY_POWERS). csrc/cpu/layers/pairwise.h has the same sizes.
Stored models depend on all three constants.
"""

import torch
from torch import Tensor

KNEE = 2.0
PAIR_TERMS = 4
UNARY_POWERS = 8
UNARY_TERMS = 2 + UNARY_POWERS
# Where the pair functions are among a variable's own.
SHARED_TERMS = [0, *range(3, 2 + PAIR_TERMS)]


def _powers(x: Tensor, highest: int) -> tuple[Tensor, Tensor]:
    """1, t, ..., t^highest as (D, highest + 1, n), and 1 / sqrt(x^2 + KNEE^2) as (D, 1, n)."""
    inverse = torch.rsqrt(x * x + KNEE**2)
    powers = [torch.ones_like(x), x * inverse]
    for _ in range(highest - 1):
        powers.append(powers[-1] * powers[1])
    return torch.stack(powers, dim=1), inverse[:, None]


def pair_basis(x: Tensor) -> Tensor:
    """The pair functions of `x`, (D, n), as (D, PAIR_TERMS, n)."""
    return torch.cat([x[:, None], _powers(x, PAIR_TERMS)[0][:, 2:]], dim=1)


def unary_slopes(x: Tensor) -> Tensor:
    """The derivatives of a variable's own functions: (D, UNARY_TERMS, n)."""
    powers, inverse = _powers(x, UNARY_POWERS - 1)
    exponents = torch.arange(1, UNARY_POWERS + 1, dtype=x.dtype, device=x.device)[:, None]
    return torch.cat([powers[:, :1], x[:, None], exponents * powers * (KNEE**2 * inverse**3)], dim=1)


def all_functions(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`pair_basis`, `unary_slopes` and the derivatives of those, in fewer passes and with no gradient."""
    values = x.new_empty(len(x), PAIR_TERMS, x.shape[1])
    slopes, bends = x.new_empty(2, len(x), UNARY_TERMS, x.shape[1])
    inverse = (x * x).add_(KNEE**2).rsqrt_()
    t, slope = x * inverse, inverse.pow(3).mul_(KNEE**2)
    bend = inverse.mul_(t).mul_(-3)
    values[:, 0], slopes[:, 0], slopes[:, 1], slopes[:, 2], bends[:, 0], bends[:, 1] = x, 1, x, slope, 0, 1
    for p in range(2, PAIR_TERMS + 1):
        torch.mul(t if p == 2 else values[:, p - 2], t, out=values[:, p - 1])
    for p in range(2, UNARY_POWERS + 1):
        torch.mul(slopes[:, p], t, out=slopes[:, p + 1])
    exponents = torch.arange(1, UNARY_POWERS + 1, dtype=x.dtype, device=x.device)[:, None]
    slopes[:, 2:] *= exponents
    torch.mul(slopes[:, 2:], bend[:, None], out=bends[:, 2:])
    bends[:, 3:].addcmul_(slopes[:, 2:-1] * exponents[1:], slope[:, None])
    return values, slopes, bends
