"""The interface that a job sees of probes, trajectories and autograd."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...helpers.trouble import Note
from ...kernels.interface import Backend, Finish
from ..caller import Caller
from ..diagonal import Diagonal
from ..memory import Footprint, Tile, in_blocks, spare_bytes
from ..meter import Meter
from ..settings import Settings
from ..workers import Alone


class Task(NamedTuple):
    caller: Caller
    backend: Backend
    settings: Settings
    rows: Tensor  # (N, D): the anchors, or for `hessian_at` the points
    pairs: Tensor | None  # the entries that are wanted, as `Moments` lists them, or None for all
    links: Tensor | None  # as in `Options`
    result_bytes: int
    folding: bool  # whether the Hessians go into statistics over the anchors
    wants_variances: bool  # as in `Options`
    memory_limit: int | None
    workers: Alone
    meter: Meter


class Estimator(ABC):
    """Turns noisy points into Hessians, within a memory limit. Use it inside `Caller.evaluating`."""

    tile: Tile
    why_not_fused: str | None
    # The first anchors, whose model calls `prepare` makes and keeps.
    pilot_anchors = 0
    # Whether nothing but rounding is left of its error, and whether a single Hessian's error is shrunk away.
    is_exact = shrinks = False
    # Below this size, sigma^2 H is lost in rounding.
    resolution = 1e-20
    # How far any entry of the present level may be off, as a share of itself, however many calls are made.
    relative_bias = 0.0

    def __init__(self, task: Task) -> None:
        self.task = task
        self.pairs = task.pairs  # None, if it works on whole matrices

    @property
    def entries(self) -> tuple[int, ...]:
        """The shape of one anchor's Hessian."""
        dim = self.task.rows.shape[1]
        return (dim, dim) if self.pairs is None else (len(self.pairs),)

    @abstractmethod
    def calls_per_point(self, level: int) -> int:
        """As far as that is known before the level has run."""

    @abstractmethod
    def prepare(self, level: int, points: Tensor) -> None:
        """Begin a level. `points` are all the anchors, noised. Every worker calls this."""

    @abstractmethod
    def finish(self, anchors: slice) -> Finish:
        """The Hessians of at most a tile of anchors. It may be called again if memory runs out."""

    def diagonal(self, anchors: slice) -> Diagonal:
        """As `finish`, when only the posterior variance is wanted."""
        (level,) = self.task.settings.levels
        return Diagonal.of(self.finish(anchors), float(self.task.caller.schedule.sigma[level]))

    @staticmethod
    def rounding_error(caller: Caller, settings: Settings, level: int, rounding: float) -> float:
        """What an error of this size in the model's output adds to an entry of H."""
        return 0.0

    def kept_error(self) -> float:
        """The share of the floor's square that is left in the best estimate of a single Hessian."""
        return 1.0

    def notes(self) -> list[Note]:
        """What the user should know of the levels that have run."""
        return []

    def sample(self, anchors: slice, consume: Callable[[Finish], object]) -> None:
        """Give `consume` the Hessians of these anchors, in order, as many at a time as fit."""
        in_blocks(self, anchors, self.finish, consume)

    def _fit_in_memory(self, fixed: int, per_anchor: int, per_row: int) -> tuple[Footprint, int]:
        """The job's footprint, and the bytes that are left for tiles."""
        task = self.task
        fixed += 12 * task.rows.numel() + task.folding * 40 * torch.Size(self.entries).numel()
        footprint = Footprint(task.result_bytes, fixed, per_anchor, per_row)
        return footprint, spare_bytes(footprint, task.memory_limit, task.rows.device)
