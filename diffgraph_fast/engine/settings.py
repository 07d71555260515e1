"""What a caller asks for, and the one place where that becomes the settings of a job."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..helpers.checks import check_choice, check_integer, check_seed
from ..helpers.storage import PathLike
from ..kernels.interface import Control
from ..schedule import Schedule
from .directions import basis_size

TRAJECTORY_SAMPLERS = ("midpoint", "euler", "ddpm")
SAMPLERS = ("auto", "probes", *TRAJECTORY_SAMPLERS, "autograd")
Levels = Iterable[int] | Literal["auto"] | None

# With the pilots and the check of the model, this stays under 128 calls for each of 16 anchors.
_PROBES, _FEWEST_PROBES = 112, 32
# The diagonal needs fewer. This stays within 64 calls even for a single point.
_VARIANCE_PROBES = 44
_WELL_MEASURED = 0.75
# Above this the regression's D^3 solve and its need for 4 D trajectories cost more than they gain.
_MAX_REGRESSION_DIM = 256
_MAX_DEFAULT_REGRESSION_DIM = 64
_FEWEST_CONTROLLED = 8
# A model's own pairs stand far above the sampling error, so they need fewer trajectories.
_LINKED_TRAJECTORIES, _HALVED_ABOVE = 64, 1000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `hessian_stats`, unchecked, and below them what only the estimator's recipes set."""

    levels: Levels = None
    sampler: str = "auto"
    variance_reduction: bool = True
    n_trajectories: int | None = None
    tolerance: float | None = None
    seed: int = 0
    backend: str = "auto"
    memory_limit: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None
    distributed: bool = False
    check: bool = False

    usual_levels: Levels = None  # if `levels` is None
    judges_error: bool = True  # whether a result that is mostly error gets a warning
    wants_variances: bool = False  # whether only the diagonal matters, for the calls and the tolerance
    needed_level: int | None = None  # joins the levels, unless they were given as a list
    links: Tensor | None = None  # (P, 2): the only pairs whose entries the model can make other than zero


@dataclass(frozen=True)
class Settings:
    """Everything besides the model, the points and the pairs that a result depends on."""

    sampler: str
    control: Control
    n_trajectories: int  # or probes, of which no more are used than make the result exact
    tolerance: float | None
    seed: int
    levels: tuple[int, ...]
    # Whether a pilot run is yet to keep some of `levels`, and whether it may raise `n_trajectories`.
    needs_pilot: bool = False
    may_grow: bool = False

    @classmethod
    def resolve(
        cls, options: Options, schedule: Schedule, dim: int, saved: Mapping[str, Any] | None = None
    ) -> "Settings":
        """`saved` is the identity of the job in the checkpoint folder, whose measured choices are kept."""
        sampler, tolerance = _sampler(options, saved), _tolerance(options.tolerance)
        if tolerance is not None and sampler in TRAJECTORY_SAMPLERS:
            raise ValueError(
                "tolerance needs probes, since the bias of trajectories cannot be measured: "
                "leave out sampler, n_trajectories and variance_reduction, or pass sampler='probes'"
            )
        asked = options.usual_levels if options.levels is None else options.levels
        automatic = isinstance(asked, str) and asked == "auto"
        count = options.n_trajectories
        if automatic and saved:
            levels = tuple(saved["levels"])
            count = saved["n_trajectories"] if count is None and saved["sampler"] == sampler else count
        elif automatic:
            levels = pilot_levels(schedule)
        else:
            levels = checked_levels(schedule, asked)
            if options.levels is None:
                levels = with_level(levels, options.needed_level)
        count, control = _count_and_control(options, sampler, count, dim)
        needs_pilot = automatic and not saved
        may_grow = needs_pilot and options.n_trajectories is None and tolerance is None and count > 0
        return cls(
            sampler, control, count, tolerance, check_seed(options.seed), levels, needs_pilot, may_grow
        )

    def identity(self) -> dict[str, Any]:
        names = ("sampler", "control", "n_trajectories", "tolerance", "seed")
        return {"levels": list(self.levels), **{name: getattr(self, name) for name in names}}


def _sampler(options: Options, saved: Mapping[str, Any] | None) -> str:
    check_choice("sampler", options.sampler, SAMPLERS)
    if options.sampler != "auto":
        return options.sampler
    # Up to version 0.2.0, whose checkpoints have no tolerance, the default was midpoint.
    began_with_midpoint = saved is not None and "tolerance" not in saved and options.tolerance is None
    wants_trajectories = options.n_trajectories is not None or not options.variance_reduction
    return "midpoint" if began_with_midpoint or wants_trajectories else "probes"


def _tolerance(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < 1:
        raise ValueError(f"tolerance must be a relative error above 0 and below 1, not {tolerance!r}")
    return float(tolerance)


def _count_and_control(options: Options, sampler: str, count: int | None, dim: int) -> tuple[int, Control]:
    if sampler == "autograd":
        return 0, "none"
    controlled = options.variance_reduction or sampler == "probes"
    if count is None:
        count = _usual_count(sampler, controlled, dim, options)
    count = check_integer("n_trajectories", count, _FEWEST_CONTROLLED if controlled else 2, 2**32 - 1)
    if sampler == "probes" or not controlled:
        return count, "none"
    return count, "regression" if dim <= _MAX_REGRESSION_DIM and count >= 4 * dim + 16 else "diagonal"


def _usual_count(sampler: str, controlled: bool, dim: int, options: Options) -> int:
    links = options.links
    if sampler == "probes":
        if options.wants_variances and basis_size(dim) > _PROBES:
            return _VARIANCE_PROBES
        if links is None:
            return _PROBES
        # A link is measured well if one of its ends has room for all its links as partners. Most should be.
        degrees = torch.bincount(links.flatten(), minlength=dim)[links].amin(dim=1).sort().values
        usual = int(degrees[int(_WELL_MEASURED * len(links))]) if len(links) else 0
        return min(max(4 * usual + 4, _FEWEST_PROBES), _PROBES)
    if not controlled:
        return 5000
    if links is not None:
        return _LINKED_TRAJECTORIES // (1 + (dim > _HALVED_ABOVE))
    return 448 if dim <= _MAX_DEFAULT_REGRESSION_DIM else 256


def pilot_levels(schedule: Schedule) -> tuple[int, ...]:
    """Ten of the default levels. Neighbours say nearly the same, and low levels blur the graph least."""
    levels = schedule.default_levels()
    places = (1, 2, 4, 6, 9, 12, 15, 19, 24, 30)  # among thirty
    return tuple(sorted({levels[math.ceil(place * len(levels) / places[-1]) - 1] for place in places}))


def with_level(levels: Iterable[int], level: int | None) -> tuple[int, ...]:
    return tuple(levels if level is None else sorted({*levels, level}))


def checked_levels(schedule: Schedule, levels: Any) -> tuple[int, ...]:
    if levels is None:
        return schedule.default_levels()
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise TypeError(f"levels must be a sequence of integers, or 'auto', not {levels!r}")
    checked = tuple(
        check_integer("a level of this schedule", level, 0, len(schedule) - 1) for level in levels
    )
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"levels must hold at least one level, and none twice, not {list(checked)}")
    for level in checked:
        if math.isinf(schedule.variance[level]):
            raise ValueError(f"level {level} is pure noise (mu = 0), so it says nothing about the data")
    return checked
