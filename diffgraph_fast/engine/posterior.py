"""`posterior`: the clean data's mean, variance, principal components and dimension, given a noisy point."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..helpers.checks import check_integer
from ..helpers.trouble import Note, warn
from ..schedule import Schedule
from .caller import Model
from .estimators.probes import Probes
from .job import Job, prepared
from .krylov import MAX_BLOCKS, leading_eigenpairs
from .listing import Listing
from .memory import Footprint, spare_bytes
from .pairs import grid_pairs
from .precision import full_precision
from .settings import Options, Settings

# Partners lie within this distance, or in a larger image than this next to each other, which saves memory.
_RADIUS, _LARGE_IMAGE = 2.3, 2**14
# A warning is given if the clearly negative variances have this share of the positive ones' norm.
_MUCH_NEGATIVE, _CLEARLY = 0.3, 3.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """What a model says of the clean data x_0 behind each of B noisy points. Tensors are float32.

    Attributes
    ----------
    mean, variance : tensors shaped like the points
        Of x_0, on the clean data's scale. A trained network can give a slightly negative variance, which no
        distribution has. It is not clipped, so use ``variance.clamp(min=0)`` before a square root.
    dimension : tensor of shape (B,)
        The local intrinsic dimension at this noise level, ``D + sigma^2 tr H`` (Kamkari and others, 2024).
    variance_error, dimension_error : tensors
        The standard errors of those two. They leave out the model's own error, and the bias of trajectories.
    eigenvalues : tensor of shape (B, k)
        The largest of the covariance of x_0, falling. Where the network's Jacobian is asymmetric, they are
        those of its symmetric part.
    components : tensor of shape (B, k, ...)
        Their eigenvectors, with unit length and their largest entry positive (Manor and Michaeli, 2024).
    level : int
    sampler : str
    n_calls : int
        The rows that the model was called on, in all. Checks of the model do not count.
    """

    mean: Tensor
    variance: Tensor
    variance_error: Tensor
    dimension: Tensor
    dimension_error: Tensor
    eigenvalues: Tensor
    components: Tensor
    level: int
    sampler: str
    n_calls: int

    def __repr__(self) -> str:
        return (
            f"Posterior({len(self.mean)} points of shape {tuple(self.mean.shape[1:])}, level={self.level}, "
            f"{self.eigenvalues.shape[1]} components, sampler={self.sampler!r}, n_calls={self.n_calls})"
        )


def posterior(
    model: Model,
    points: Tensor | ArrayLike,
    level: int,
    *,
    components: int = 0,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    sampler: str = "auto",
    variance_reduction: bool = True,
    n_trajectories: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    memory_limit: int | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> Posterior:
    """The posterior of the clean data, by Tweedie's formula, with no gradients and no D x D matrix.

    Parameters
    ----------
    model : callable
        As for `hessian_stats`.
    points : array-like of shape (B, D) or (B, C, H, W)
        Points that are already noisy: ``mu[level] x_0 + sigma[level] z``.
    level : int
    components : int
        How many principal components to find. Each takes about 10 to 20 more model calls for each point.
    tolerance : float, optional
        The relative error that each point's `variance` may have. Probes are added until it is met.
    sampler, variance_reduction, n_trajectories
        As for `hessian_at`. By default there are 44 probes, or D + 3 exact ones up to D = 109. For another
        number, pass ``sampler="probes"`` and `n_trajectories`.
    schedule, prediction, seed, backend, memory_limit, progress, check
        As for `hessian_at`.

    Returns
    -------
    Posterior
    """
    options = Options(
        levels=[level],
        sampler=sampler,
        variance_reduction=variance_reduction,
        n_trajectories=n_trajectories,
        tolerance=tolerance,
        seed=seed,
        backend=backend,
        memory_limit=memory_limit,
        progress=progress,
        check=check,
        wants_variances=True,
    )
    job = Job(*prepared(model, "points", points, schedule, prediction), options)
    (count, dim), shape, (level,) = job.rows.shape, job.caller.shape, job.settings.levels
    components = check_integer("components", components, 0, dim)
    mu, sigma = float(job.caller.schedule.mu[level]), float(job.caller.schedule.sigma[level])
    with job.running():
        entries = Listing.of(_nearby_pairs(shape), job.rows).entries
        estimator = job.estimator(job.settings, count, entries, folding=False)
        _check_memory(job, components)
        diagonal = job.diagonal(estimator)
        probes = estimator if isinstance(estimator, Probes) else _unpiloted_probes(job)
        probes.release_pilot()
        mean = (job.rows + sigma**2 * probes.scores()) / mu
        eigenvalues, vectors = _principal_components(job, probes, components)
    (shares, errors, trace_errors), unit = diagonal, (sigma / mu) ** 2
    _warn_if_negative(shares, errors)
    return Posterior(
        mean=mean.view(count, *shape),
        variance=(unit * shares).float().view(count, *shape),
        variance_error=(unit * errors).float().view(count, *shape),
        dimension=shares.sum(dim=1).float(),
        dimension_error=trace_errors.float(),
        eigenvalues=unit * eigenvalues,
        components=vectors.view(count, components, *shape),
        level=level,
        sampler=job.settings.sampler,
        n_calls=job.meter.calls,
    )


def _check_memory(job: Job, components: int) -> None:
    """The components of all points, and one point's Krylov basis with its products."""
    count, dim = job.rows.shape
    basis = 8 * dim * min(MAX_BLOCKS * components, dim)
    spare_bytes(
        Footprint(4 * (components + 3) * count * dim, basis, 0, 0), job.options.memory_limit, job.rows.device
    )


def _nearby_pairs(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """The candidates for an image's partners. Those of a vector are sought among all pairs."""
    if len(shape) == 1:
        return np.empty((0, 2), dtype=np.int64)
    return grid_pairs(shape, _RADIUS if math.prod(shape) <= _LARGE_IMAGE else 1)


def _unpiloted_probes(job: Job) -> Probes:
    """For the mean and the components, when another sampler has given the variances."""
    (count, dim), levels = job.rows.shape, job.settings.levels
    settings = Settings.resolve(Options(levels=levels, seed=job.settings.seed), job.caller.schedule, dim)
    no_pairs = Listing.of(np.empty((0, 2), dtype=np.int64), job.rows)
    probes = Probes(job.task(settings, count, no_pairs.entries, False)._replace(links=no_pairs.pairs))
    probes.prepare(levels[0], job.rows)
    return probes


def _principal_components(job: Job, probes: Probes, count: int) -> tuple[Tensor, Tensor]:
    """Of ``I + sigma^2 H``: (B, k) and (B, k, D)."""
    (points, dim), sigma = job.rows.shape, float(job.caller.schedule.sigma[job.settings.levels[0]])
    values, vectors, unsettled = job.rows.new_empty(points, count), job.rows.new_empty(points, count, dim), 0
    with job.meter.showing("Finding components", 12 * count * points):
        for point in range(points if count else 0):
            products = probes.products_at(point)
            with full_precision(job.rows.device):
                values[point], vectors[point], has_settled = leading_eigenpairs(
                    lambda rows, products=products: rows + sigma**2 * products(rows),  # type: ignore[misc]
                    probes.random_directions(point, count),
                    count,
                    probes.relative_bias,
                )
            unsettled += not has_settled
    if unsettled:
        cause = f"the eigenvalues were still rising at {unsettled} of the points, so they are too low"
        warn(Note(cause, "the spectrum is nearly flat there; asking for more components helps"))
    return values, vectors


def _warn_if_negative(shares: Tensor, errors: Tensor) -> None:
    negative = (shares + _CLEARLY * errors).clamp(max=0).norm(dim=1)
    # Where there is next to no variance, a small negative one must not count as large.
    if spoilt := int((negative > _MUCH_NEGATIVE * shares.clamp(min=0).norm(dim=1).clamp(min=1)).sum()):
        cause = (
            f"the model gives clearly negative variances at {spoilt} of the points, as no distribution can"
        )
        warn(
            Note(
                cause,
                "check its schedule and prediction, and that the points are noisy at this level; "
                "a network is also least accurate at its lowest levels",
            )
        )
