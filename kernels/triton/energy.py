"""The gradient of the pairwise energy on a tile of (trajectories, variables).

``diffgraph_fast/models/basis.py`` defines the functions, and ``csrc/cpu/layers/pairwise.h`` the arrays.
"""

import triton
import triton.language as tl


@triton.jit
def _row_times_basis(
    row: tl.tensor, linked: tl.tensor, x: tl.tensor, t: tl.tensor, square: tl.tensor
) -> tl.tensor:
    powers = tl.load(row + 3, mask=linked, other=0.0) * t + tl.load(row + 2, mask=linked, other=0.0)
    powers = powers * t + tl.load(row + 1, mask=linked, other=0.0)
    return tl.load(row, mask=linked, other=0.0) * x + powers * square


@triton.jit
def with_neighbour(
    f0: tl.tensor,
    f1: tl.tensor,
    f2: tl.tensor,
    f3: tl.tensor,
    other: tl.tensor,
    block: tl.tensor,
    linked: tl.tensor,
    knee: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Add to each variable's four fields its `block` of couplings times the functions of `other`."""
    t = other * tl.rsqrt(other * other + knee * knee)
    square = t * t
    f0 += _row_times_basis(block, linked, other, t, square)
    f1 += _row_times_basis(block + 4, linked, other, t, square)
    f2 += _row_times_basis(block + 8, linked, other, t, square)
    f3 += _row_times_basis(block + 12, linked, other, t, square)
    return f0, f1, f2, f3


@triton.jit
def gradient(
    f0: tl.tensor,
    f1: tl.tensor,
    f2: tl.tensor,
    f3: tl.tensor,
    x: tl.tensor,
    unary: tl.tensor,
    inside: tl.tensor,
    knee: tl.tensor,
) -> tl.tensor:
    inverse = tl.rsqrt(x * x + knee * knee)
    t = x * inverse
    # Horner's rule for the derivative in t.
    slope = tl.zeros_like(x)
    for k in tl.static_range(8):
        slope = slope * t + (8 - k) * tl.load(unary + (9 - k), mask=inside, other=0.0)
    slope += t * (2 * f1 + t * (3 * f2 + t * 4 * f3))
    own = tl.load(unary, mask=inside, other=0.0) + tl.load(unary + 1, mask=inside, other=0.0) * x
    return own + f0 + slope * (knee * knee * inverse * inverse * inverse)
