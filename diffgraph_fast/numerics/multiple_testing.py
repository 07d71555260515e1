"""Control of the false discovery rate."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import false_discovery_control

# A pair counts as certain if it would pass a Bonferroni correction at this level.
CERTAIN = 1e-4


def q_values(p_values: NDArray[np.float64], total: int) -> NDArray[np.float64]:
    """Benjamini-Hochberg adjusted p-values, except that certain pairs are not counted as discoveries.

    The plain procedure admits one false edge for every twenty certain ones at a rate of 0.05, however many
    rows there are. Of the `total` pairs, those that were not tested count as having a p-value of 1.
    """
    adjusted = np.minimum(p_values * total, 1)
    uncertain = adjusted > CERTAIN
    if count := uncertain.sum():
        untested = (total - len(p_values)) / count
        adjusted[uncertain] = np.clip(
            false_discovery_control(p_values[uncertain]) * (1 + untested), CERTAIN, 1
        )
    return adjusted
