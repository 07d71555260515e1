"""`hessian_stats` and `hessian_at`."""

from numpy.typing import ArrayLike
from torch import Tensor

from ..helpers.storage import PathLike
from ..schedule import Schedule
from .caller import Model
from .job import Job
from .listing import Listing
from .pilots import whole_statistics
from .settings import Levels, Options
from .stats import HessianStats


def hessian_stats(
    model: Model,
    anchors: Tensor | ArrayLike,
    *,
    levels: Levels = None,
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
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    check: bool = True,
) -> HessianStats:
    """Statistics over anchors of the Hessian of the log density, at each of several noise levels.

    Parameters
    ----------
    model : callable
        ``model(x, t)``, with `x` shaped like `anchors` and `t` a batch of integer levels.
    anchors : array-like of shape (N1, D) or (N1, C, H, W)
        Clean rows. They are noised afresh for each level.
    levels : iterable of int or "auto", optional
        Indices into the schedule, from 0. By default `Schedule.default_levels`. With ``"auto"``, a pilot run
        keeps the few that stand highest above their floor, and adds calls if that floor would hide edges.
    schedule : Schedule, optional
        By default ``model.schedule``, or else ``Schedule.linear(0.001, 0.2, 500)``.
    prediction : {"eps", "x0", "v", "score"}, optional
        What the model returns. By default ``model.prediction``, or else ``"eps"``.
    sampler : {"auto", "probes", "midpoint", "euler", "ddpm", "autograd"}
        ``"probes"`` offsets each anchor a little, and regresses the change in the score on the offsets. It is
        exact with few variables. The next three take the covariance of reverse trajectories, as the paper
        does; ``"euler"`` and ``"ddpm"`` take a step at every level, and are biased at low levels.
        ``"autograd"`` is the symmetrised Jacobian of the score, and ignores the next three arguments.
        ``"auto"`` is probes, or ``"midpoint"`` if either of the next two arguments is changed.
    variance_reduction : bool
        Use the trajectories' noise as a control variate.
    n_trajectories : int, optional
        N2, for each anchor and level. By default 448, or 256 above D = 64; 5000 without variance
        reduction. With more, the midpoint sampler also takes more steps. With ``sampler="probes"`` it is the
        number of probes, by default 112. No more than D + 3 are used, since those are exact.
    tolerance : float, optional
        The relative error that each anchor's Hessian may have off the diagonal. Probes are added until it is
        met, and a warning says if the model's precision does not allow that.
    seed : int
        Keys the noise. Backend, tiling, threads and workers change a result by rounding only.
    backend : {"auto", "reference", "cpu", "triton", "cuda"}
        One that is asked for by name raises `BackendUnavailableError` if it cannot run.
    memory_limit : int, optional
        Bytes for the result and the working set, activations included. By default 70% of what is free.
    progress : bool, optional
        By default a bar shows for long work in a terminal or notebook.
    checkpoint : path, optional
        A folder that keeps each finished level. The same call resumes from it.
    distributed : bool
        Share the anchors out over the `torch.distributed` workers, each of which makes this same call.
    check : bool
        Run a cheap form of `check_model` first, and warn of what it finds.

    Returns
    -------
    HessianStats
    """
    options = Options(
        levels=levels,
        sampler=sampler,
        variance_reduction=variance_reduction,
        n_trajectories=n_trajectories,
        tolerance=tolerance,
        seed=seed,
        backend=backend,
        memory_limit=memory_limit,
        progress=progress,
        checkpoint=checkpoint,
        distributed=distributed,
        check=check,
    )
    return whole_statistics(Job.of(model, anchors, options, schedule, prediction))


def hessian_at(
    model: Model,
    points: Tensor | ArrayLike,
    level: int,
    *,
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
) -> Tensor:
    """The Hessian of the log density at `level`, at `points` that are already noisy.

    `points` is (B, D) or (B, C, H, W). The result is a float32 tensor, (B, D, D), diagonal included.
    With probes, the entries that no partner and no factor explains are shrunk toward zero, which lowers the
    error of a single Hessian. `check` adds noise to the points, and warns only if the model denoises them
    soundly under another convention and not under the given one. The other parameters are those of
    `hessian_stats`.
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
    )
    job = Job.of(model, points, options, schedule, prediction, "points")
    with job.running():
        return job.hessians(None)


def listed_hessians(model: Model, points: Tensor, pairs: ArrayLike, options: Options) -> Tensor:
    """`hessian_at` for listed `pairs`: (B, P). `options` holds the one level."""
    job = Job.of(model, points, options, name="points")
    listing = Listing.of(pairs, job.rows)
    with job.running():
        return job.hessians(listing.entries)[:, listing.positions]
