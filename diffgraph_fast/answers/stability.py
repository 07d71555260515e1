"""How often each pair is selected from half of the rows."""

from collections import Counter

import numpy as np
import torch
from numpy.typing import NDArray

from ..helpers.progress import progress_bar
from ..helpers.threads import one_pool
from ..prepare.covariates import Covariates, codes_of
from ..selection.confirm import Confirmation, verdicts_of
from ..selection.features import Features
from ..selection.search import searched_among
from ..selection.separators import Pair
from .sample import Sample

_TIME_BLOCKS, _FEWEST_GROUPS = 10, 4


def half_of(rows: int, covariates: Covariates | None, rng: np.random.Generator) -> NDArray[np.intp]:
    """Whole subjects, whole stretches of time, or single rows. They keep their order."""
    units = np.arange(rows)
    if (
        covariates is not None
        and covariates.groups is not None
        and len(np.unique(covariates.groups)) >= _FEWEST_GROUPS
    ):
        units = codes_of(covariates.groups)
    elif covariates is not None and covariates.in_time_order:
        units = (units + rng.integers(rows)) % rows * _TIME_BLOCKS // rows
    count = units.max() + 1
    return np.flatnonzero((rng.permutation(count) < (count + 1) // 2)[units])


def selection_shares(
    sample: Sample,
    confirmation: Confirmation,
    start: list[Pair],
    fdr: float,
    count: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> dict[Pair, float]:
    """Each half is searched from nothing but `start`, among the pairs that the fit tested last."""
    pool, tally = list(map(tuple, confirmation.pairs.tolist())), Counter[Pair]()
    dim, rows = sample.scores.shape
    varying = int((np.ptp(sample.scores, axis=1) > 0).sum())
    with (
        progress_bar(progress, count, "Subsamples", " fits") as bar,
        torch.autocast("cpu", enabled=False),
        one_pool(dim * rows),
    ):
        for _ in range(count):
            half = sample.at(half_of(rows, sample.covariates, rng), np.arange(dim))
            features = Features(half.table(), half.covariates)
            tests = searched_among(features, pool, start, confirmation.background)
            tally.update(map(tuple, verdicts_of(tests, varying).chosen(fdr).tolist()))
            bar.update()
    return {pair: times / count for pair, times in tally.items()}
