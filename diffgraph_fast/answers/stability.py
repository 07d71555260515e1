"""Stability selection (Meinshausen and Buhlmann): how often each pair is selected from half the rows."""

from collections import Counter

import numpy as np
import torch
from numpy.typing import NDArray

from ..helpers.progress import progress_bar
from ..independence.basis import Basis
from ..independence.known import Known
from ..independence.search import searched_among
from ..independence.separators import Pair
from ..independence.verdicts import Verdicts
from ..numerics.threads import one_pool
from ..prepare.covariates import Covariates, codes_of
from ..prepare.scores import Scores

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
    scores: Scores,
    verdicts: Verdicts,
    start: list[Pair],
    known: Known,
    fdr: float,
    count: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> dict[Pair, float]:
    """Each half is searched from nothing but `start`, among the pairs that the fit tested last."""
    pool, tally = list(map(tuple, verdicts.pairs.tolist())), Counter[Pair]()
    dim, rows = scores.values.shape
    with (
        progress_bar(progress, count, "Subsamples", " fits") as bar,
        torch.autocast("cpu", enabled=False),
        one_pool(dim * rows),
    ):
        for _ in range(count):
            half = Basis(scores.at(half_of(rows, scores.covariates, rng)))
            outcome = searched_among(half, pool, start, known, verdicts.is_confounded)
            tally.update(
                map(tuple, known.imposed_on(Verdicts.of(outcome, dim, half.rows).chosen(fdr)).tolist())
            )
            bar.update()
    return {pair: times / count for pair, times in tally.items()}
