"""The leading eigenpairs of a matrix that is known only by its products, by block Krylov iteration."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The iteration stops once the last two blocks have raised no wanted eigenvalue by more than this share.
_SETTLED, MAX_BLOCKS = 0.005, 40
# Eigenvalues under this share of the largest are judged as if they were that large.
_NEGLIGIBLE = 1e-2


class Eigenpairs(NamedTuple):
    values: Tensor  # (k,), falling
    vectors: Tensor  # (k, D), orthonormal
    has_settled: bool


def leading_eigenpairs(
    times: Callable[[Tensor], Tensor], start: Tensor, count: int, noise: float
) -> Eigenpairs:
    """Those of the symmetric part of a matrix A. `times` gives ``(A @ rows.T).T`` for unit rows, (b, D).

    The basis grows from `start`, (b, D), by products with A alone. Rayleigh-Ritz with the symmetrised
    projection is then exact for the symmetric part, so no product with the transpose is needed. Changes under
    `noise`, the error of one product, are not waited for.
    """
    dim = start.shape[1]
    blocks: list[Tensor] = []
    projection, history, block = start.new_zeros(0, 0, dtype=torch.float64), [], start
    products: list[Tensor] = []
    while True:
        block = _orthonormal_to(blocks, block[: dim - len(projection)])
        blocks.append(block)
        products.append(times(block))
        known, projection = len(projection), torch.nn.functional.pad(projection, (0, len(block)) * 2)
        both = torch.cat(
            [old @ products[-1].T + product @ block.T for old, product in zip(blocks, products, strict=True)]
        )
        projection[:, known:], projection[known:] = both / 2, both.T / 2
        values, vectors = (part.flip(-1)[..., :count] for part in torch.linalg.eigh(projection))
        history.append(values)
        allowed = (_SETTLED * values.abs().clamp(min=_NEGLIGIBLE * float(values.abs().max()))).clamp(
            min=noise
        )
        has_settled = len(projection) == dim or (
            len(history) > 2 and bool((values - history[-3] <= allowed).all())
        )
        if has_settled or len(blocks) == MAX_BLOCKS:
            break
        block = products[-1]
    parts = vectors.to(start).split([len(each) for each in blocks])
    result = sum(
        (part.T @ each for part, each in zip(parts[1:], blocks[1:], strict=True)), parts[0].T @ blocks[0]
    )
    # An eigenvector's sign is arbitrary. Making its largest entry positive keeps results repeatable.
    signs = result.gather(1, result.abs().argmax(dim=1, keepdim=True)).sign()
    return Eigenpairs(values.to(start), result * signs, has_settled)


def _orthonormal_to(blocks: list[Tensor], rows: Tensor) -> Tensor:
    """Repeated, since a row that is almost in the basis leaves rounding that is not orthogonal to it."""
    for _ in range(3):
        for block in blocks:
            rows = rows - rows @ block.T @ block
        rows = torch.linalg.qr(rows.T).Q.T
    return rows.contiguous()
