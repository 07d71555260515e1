"""Evidence from the rows that a link is not linear, and that its sign varies."""

import numpy as np
import torch
from numpy.typing import NDArray

from ..numerics.least_squares import orthonormalised
from ..prepare.marginals import Floats, Singles, bounded
from .regressions import Ends

SHAPE_TERMS = 6
# At these z-scores, each test takes about one linear link in a hundred for a nonlinear one.
CURVED_Z, _REGION_Z = 3.2, 3.2
# A region counts if its correlation, times its share of the rows, is at least this share of the weight.
_LEAST_OPPOSITION = 0.25
_QUARTILES = (-0.6745, 0.0, 0.6745)
# Ranges of one column, as sets of its quarters: all, the two halves, the middle, and the two outermost.
_STRETCHES = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
_REGIONS = np.array(
    [
        np.outer(_STRETCHES[a], _STRETCHES[b]).ravel()
        for a in range(6)
        for b in range(6)
        if not a * b or max(a, b) < 3
    ]
)


def _orthonormal(used: Singles, *functions: Singles) -> Singles:
    """Gram-Schmidt on a constant and then the `functions`, (2, B, n), over the used rows."""
    stacked = np.stack(np.broadcast_arrays(used, *functions), axis=2, dtype=float)
    result = orthonormalised(torch.from_numpy(stacked).flatten(0, 1)).view(stacked.shape).numpy()[:, :, 1:]
    return np.moveaxis(result * np.sqrt(used.mean(axis=1))[:, None, None], 2, 0).astype(np.float32)


def shape_terms(ends: Ends) -> Singles:
    """(SHAPE_TERMS, B, n): products whose means are 0 for a linear link with a constant variance.

    Each end's residual is multiplied by a quadratic and a cubic in the other end, and its square by that
    quadratic.
    """
    opposite, curve = ends.residuals[::-1], bounded(ends.scores)
    even, odd = _orthonormal(ends.used, ends.scores, curve * curve, curve * (4 * curve * curve - 3))[1:]
    (spread,) = _orthonormal(ends.used, np.square(bounded(opposite)))
    return np.concatenate([opposite * even, opposite * odd, spread * even])


def regional_correlations(ends: Ends, chosen: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
    """(B, regions): the pair's partial correlation within rectangles of its values, its error, their size.

    A Hessian entry that is never negative gives no negative correlation in any rectangle, even for ratings.
    """
    scores, used = ends.scores[:, chosen], ends.used[chosen]
    quarters = np.digitize(scores, _QUARTILES)
    cells = ((4 * quarters[0] + quarters[1])[:, None] == np.arange(16)[:, None]) * used[:, None]
    columns = np.stack([used, *ends.predicted[:, chosen], *scores], axis=2)
    products = (columns[..., None] * columns[..., None, :]).reshape(len(chosen), -1, 25)
    grams = (_REGIONS @ (cells @ products).astype(float)).reshape(len(chosen), -1, 5, 5)
    counts = grams[..., 0, 0]
    given = grams[..., :3, :3] + (1e-4 * counts + 1e-9)[..., None, None] * np.diag([1e-4, 1, 1])
    left = grams[..., 3:, 3:] - grams[..., 3:, :3] @ np.linalg.solve(given, grams[..., :3, 3:])
    powers = left.diagonal(axis1=2, axis2=3)
    varying = (powers > 1e-3 * counts[..., None]).all(axis=2)
    correlations = (varying * left[..., 0, 1] / np.sqrt(powers.prod(axis=2).clip(min=1e-12))).clip(
        -0.999, 0.999
    )
    free = counts * (ends.freedom[chosen] / np.maximum(used.sum(axis=1), 1))[:, None] - 5
    return correlations, free.clip(min=1e-9) ** -0.5, counts / counts[:, :1].clip(min=1)


def sign_changes(ends: Ends, chosen: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether the partial correlation is clearly positive in one region and clearly negative in another."""
    correlations, errors, shares = regional_correlations(ends, chosen)
    sizes = np.abs(np.arctanh(correlations))
    # With many rows, some small region opposes almost any link, so significance alone is not enough.
    matters = (sizes - 2 * errors) * shares > _LEAST_OPPOSITION * np.abs(ends.weights[chosen, None])
    clear = correlations * ((sizes > _REGION_Z * errors) & matters)
    return np.asarray((clear.max(axis=1) > 0) & (clear.min(axis=1) < 0))
