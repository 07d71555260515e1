"""Evidence from the rows that a link is not linear, and that its sign varies."""

import numpy as np
from numpy.typing import NDArray

from ..prepare.marginals import Floats, bounded
from .regressions import Ends
from .sample import Singles

SHAPE_TERMS = 6
# Each test passes a linear link about once in a hundred.
CURVED_Z, _REGION_Z = 3.2, 3.2
# Of the weight: what a region must have of each sign, as its correlation times its share of the rows.
_LEAST_OPPOSITION = 0.25
_QUARTILES = (-0.6745, 0.0, 0.6745)
# Of one end's quarters: all, the two halves, the middle, and the two outermost.
_STRETCHES = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
_REGIONS = np.array(
    [
        np.outer(_STRETCHES[a], _STRETCHES[b]).ravel()
        for a in range(6)
        for b in range(6)
        if not a * b or max(a, b) < 3
    ]
)


def shape_terms(ends: Ends) -> Singles:
    """(SHAPE_TERMS, B, n): how each end's residual bends and spreads with the other. It is 0 if linear."""
    count = np.maximum(ends.used.sum(axis=1, keepdims=True), 1)

    def without(function: Singles, *others: Singles) -> Singles:
        function = function - function.sum(axis=2, keepdims=True) * (ends.used / count)
        for other in others:
            function -= other * ((function * other).sum(axis=2, keepdims=True) / count)
        size = np.sqrt(np.square(function).sum(axis=2, keepdims=True) / count)
        return function / np.where(size > 1e-3, size, np.inf)

    line, curve = without(ends.scores), bounded(ends.scores)
    even = without(curve * curve, line)
    odd = without(curve * (4 * curve * curve - 3), line, even)
    opposite = ends.residuals[::-1]
    spread = without(np.square(bounded(opposite)))
    return np.concatenate([opposite * even, opposite * odd, spread * even])


def regional_correlations(ends: Ends, chosen: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
    """(B, regions): the pair's partial correlation within rectangles of its values, its error, their size.

    A Hessian entry that is never negative makes it so in every rectangle, however coarse the columns are.
    """
    scores, used = ends.scores[:, chosen], ends.used[chosen]
    quarters = np.digitize(scores, _QUARTILES)
    cells = ((4 * quarters[0] + quarters[1])[:, None] == np.arange(16)[:, None]) * used[:, None]
    columns = np.stack([used, *ends.others[:, chosen], *scores], axis=2)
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


def sign_turns(ends: Ends, chosen: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether the pair plainly rises together in one region, and plainly does not in another."""
    correlations, errors, shares = regional_correlations(ends, chosen)
    sizes = np.abs(np.arctanh(correlations))
    # With many rows some corner goes against any link, as those who pick extreme ratings do.
    matters = (sizes - 2 * errors) * shares > _LEAST_OPPOSITION * np.abs(ends.weights[chosen, None])
    clear = correlations * ((sizes > _REGION_Z * errors) & matters)
    return np.asarray((clear.max(axis=1) > 0) & (clear.min(axis=1) < 0))
