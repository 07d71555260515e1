"""Runs a job's statistics, after the pilots that choose its pairs and its levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .directions import basis_size
from .estimators.probes import Probes
from .job import Job
from .listing import Listing
from .partners.regression import distinct_pairs
from .settings import Options, Settings, with_level
from .signal import Signal
from .stats import HessianStats, PairStats, Stats, at_positions
from .views import PairView

_PILOT_SHARE, _FEWEST_PILOT_ANCHORS = 1 / 8, 4
# The levels that are kept hold this much of the weight that selection would give to all of them.
_KEPT_WEIGHT = 0.8
_MAX_GROWTH = 16
# A pair that was found is kept if at some level it is this far above its floor, and this strong.
_CLEAR, _NEGLIGIBLE = 1.5, 1e-3


def whole_statistics(job: Job) -> HessianStats:
    with job.running():
        return HessianStats(**job.statistics(job.estimator(_piloted(job, None), len(job.rows), None)))


def listed_statistics(job: Job, pairs: Tensor | ArrayLike | None) -> PairStats:
    """Of the given `pairs`, or else of those that matter."""
    with job.running():
        found = search = None
        if pairs is None:
            found, search = _found_pairs(job)
            pairs = found
        listing = Listing.of(pairs, job.rows)
        estimator = job.estimator(_piloted(job, listing), len(job.rows), listing.entries)
        if search is not None and isinstance(estimator, Probes):
            estimator.adopt_pilots(search)
        del search
        stats = _in_order(job.statistics(estimator, found), listing)
    return stats if found is None else _that_matter(stats)


def _in_order(fields: dict[str, Any], listing: Listing) -> PairStats:
    diagonal = fields["mean"][:, : listing.dim].clone()
    arrays: dict[str, Any] = {
        name: value[:, listing.positions] for name, value in fields.items() if isinstance(value, Tensor)
    }
    return PairStats(pairs=listing.pairs, diagonal=diagonal, **fields | arrays)


def _found_pairs(job: Job) -> tuple[Tensor, Probes | None]:
    """The pairs i < j that are partners at the lowest, the middle or the highest level, and their search."""
    (count, dim), device = job.rows.shape, job.rows.device
    if job.saved and job.saved.found_pairs is not None:
        return job.saved.found_pairs.to(device), None
    levels = sorted(job.settings.levels)
    levels = sorted({levels[0], levels[len(levels) // 2], levels[-1]})
    options = Options(levels=levels, seed=job.settings.seed, tolerance=job.settings.tolerance)
    settings = Settings.resolve(options, job.caller.schedule, dim)
    if basis_size(dim) <= settings.n_trajectories:
        return torch.triu_indices(dim, dim, 1, device=device).T.contiguous(), None
    diagonal = Listing.of(np.empty((0, 2), dtype=np.int64), job.rows).entries
    search = Probes(job.task(settings, count, diagonal), screens_all_pairs=True)
    job.check(search)
    with job.meter.showing("Finding pairs", len(levels) * search.pilot_anchors * settings.n_trajectories):
        found = [search.notable_pairs(level, job.noised(job.rows, level)) for level in levels]
    # Workers on unlike devices may differ in a few faint pairs.
    return job.workers.as_the_first(distinct_pairs(torch.cat(found), dim).flip(1)), search


def _that_matter(stats: PairStats) -> PairStats:
    roots = stats.diagonal.abs().sqrt()
    least = _NEGLIGIBLE * roots[:, stats.pairs[:, 0]] * roots[:, stats.pairs[:, 1]]
    kept = (stats.mean_abs > torch.maximum(_CLEAR * stats.floor, least)).any(dim=0)
    arrays: dict[str, Any] = {
        name: getattr(stats, name)[:, kept] for name in ("mean_abs", "std_abs", "mean", "floor")
    }
    return replace(stats, pairs=stats.pairs[kept], **arrays)


def _piloted(job: Job, listing: Listing | None) -> Settings:
    """For ``levels="auto"``: the levels that stand highest above their floor, and enough calls for them."""
    settings, count = job.settings, len(job.rows)
    if not settings.needs_pilot:
        return settings
    few = min(max(int(_PILOT_SHARE * count), _FEWEST_PILOT_ANCHORS), count)
    fields = job.pilot_statistics(job.estimator(settings, few, listing and listing.entries))
    pilot: Stats = HessianStats(**fields) if listing is None else _in_order(fields, listing)
    weights = Signal(PairView(pilot)).weights
    best = np.argsort(-weights, kind="stable")
    kept = np.sort(best[: np.searchsorted(weights[best].cumsum(), _KEPT_WEIGHT) + 1]).tolist()
    pilot = at_positions(pilot, kept)
    draws = settings.n_trajectories
    if settings.may_grow:
        draws = min(max(Signal(PairView(pilot)).trajectories_needed(count), draws), _MAX_GROWTH * draws)
    levels = with_level(pilot.levels, job.options.needed_level)
    options = replace(job.options, levels=levels, sampler=settings.sampler, n_trajectories=draws)
    return Settings.resolve(options, job.caller.schedule, job.rows.shape[1])
