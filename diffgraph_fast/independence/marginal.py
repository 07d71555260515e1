"""Checks a graph of images against the images themselves.

The floor of a Hessian leaves out the model's own error. Where pixels are independent, that error is all that
stands above the floor, and its largest entries pass for edges.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from ..helpers.trouble import notice
from ..numerics.multiple_testing import q_values
from ..prepare.scores import Scores
from .basis import Basis
from .gcm import run_tests

_PAIRS_AT_ONCE, _MOST_ROWS = 200, 2500


def borne_out(scores: Scores, edges: NDArray[np.int64], fdr: float) -> NDArray[np.bool_]:
    """All the edges if most of them join dependent pixels, and otherwise only those that do, with a note.

    One edge alone is not held to this test, since a pixel that is seldom lit cannot pass it.
    """
    p_values, dim = [], len(scores.values)
    for first in range(0, len(edges), _PAIRS_AT_ONCE):
        pixels, ends = np.unique(edges[first : first + _PAIRS_AT_ONCE], return_inverse=True)
        jobs = [(tuple(pair), ()) for pair in ends.reshape(-1, 2).tolist()]
        with torch.autocast("cpu", enabled=False):
            p_values += [
                test.p_value for test in run_tests(Basis(scores.at(slice(_MOST_ROWS), pixels)), jobs)
            ]
    passed = q_values(np.array(p_values), dim * (dim - 1) // 2) <= fdr
    if 2 * passed.sum() >= len(edges):
        return np.ones_like(passed)
    notice(
        f"left out {(~passed).sum():,} of the model's {len(edges):,} edges: the images do not show "
        "those pixels to depend on each other, so they are most likely the model's own error",
        "train on more images",
    )
    return passed
