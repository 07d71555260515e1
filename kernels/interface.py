"""What a backend must do, and the values that pass between it and the engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .partners import listed_products_plainly, regress_plainly
from .program import Kind, Program
from .symmetry import weighted_mean

# Which co-moments of x and its control are kept: with "diagonal", only the diagonal of those between the two.
Control = Literal["none", "diagonal", "regression"]
# The most partners that `Backend.regress` takes for one coordinate, itself included.
MOST_SLOTS = 32


class BackendUnavailableError(RuntimeError):
    """A backend cannot run here; the message says why."""


class Step(NamedTuple):
    """``x <- a x + b output + c z`` and ``control <- control + d weights z``."""

    a: float
    b: float
    c: float
    d: float = 0.0


class NoiseKey(NamedTuple):
    """Names the noise of one step of one chunk.

    Coordinates ``4 k .. 4 k + 3`` come from Philox4x32-10 with the 64-bit `seed` as its key and the
    counter ``(k, trajectory, anchor, level << 16 | step)``.
    """

    seed: int
    level: int
    step: int
    first_anchor: int = 0
    first_trajectory: int = 0


class Tweedie(NamedTuple):
    """``H = scale Cov + shift I``. The control's exact covariance is diagonal: one number, or (A, D)."""

    scale: float
    shift: float
    control_variance: float | Tensor


@dataclass
class Moments:
    """Float64 centred sums of products of x and its control L, for A anchors.

    Either all entries are kept, of which only the lower triangles of `xx` and `ll` hold results, or the E
    entries that `pairs` lists. An array that the control does not need is empty.
    """

    control: Control
    count: int
    mean: Tensor  # (A, 1, D), or (A, 2, D) with a control
    xx: Tensor  # (A, D, D) or (A, E)
    ll: Tensor  # the same, with a control
    xl: Tensor  # (A, D, D), for regression
    # (A, D), for the diagonal control: the squares of x - L. That can be a millionth of x's variance, which
    # the rounding of the other sums would hide.
    gap: Tensor | None = None
    pairs: Tensor | None = None  # int32 (E, 2). The first D are the diagonal, in order

    @classmethod
    def zeros(
        cls, anchors: int, dim: int, control: Control, device: torch.device, pairs: Tensor | None = None
    ) -> "Moments":
        entries = (anchors, dim, dim) if pairs is None else (anchors, len(pairs))
        shapes = {
            "none": ((anchors, 1, dim), entries, (0,), (0,), (0,)),
            "diagonal": ((anchors, 2, dim), entries, entries, (0,), (anchors, dim)),
            "regression": ((anchors, 2, dim), entries, entries, entries, (0,)),
        }[control]
        mean, xx, ll, xl, gap = (torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes)
        return cls(control, 0, mean, xx, ll, xl, gap, pairs)


class Finish(NamedTuple):
    """All that A anchors' Hessians, and their sampling errors, are made from.

    `terms` holds four numbers for each coordinate: s, t, u and w. Then

        H_ij = scale xx_ij + [i = j] t_i

    and its mean absolute error is the root of ``(u_i w_j + u_j w_i) / (s_i + s_j) + own_share H_ij^2`` or, on
    the diagonal, of ``2 u_i w_i / s_i``.
    """

    xx: Tensor  # float64 (A, D, D), of which the lower triangles are read, or (A, E) for listed `pairs`
    terms: Tensor  # float64 (A, 4, D)
    scale: float
    own_share: float
    pairs: Tensor | None = None


@dataclass
class Fold:
    """Welford state over `count` anchors: float64 (D, D), lower triangles only, or (E,) for listed pairs."""

    count: int
    mean: Tensor
    mean_abs: Tensor
    m2_abs: Tensor
    floor: Tensor  # the mean of H's absolute sampling error

    @classmethod
    def zeros(cls, shape: tuple[int, ...], device: torch.device) -> "Fold":
        return cls(0, *(torch.zeros(shape, dtype=torch.float64, device=device) for _ in range(4)))


class FusedModel(ABC):
    """Runs whole trajectories of a model that has been given a program for each level that they visit."""

    kinds: frozenset[Kind]  # the layers that it can run
    takes_conditions = False
    # If anchors differ in their condition, the number of each one's.
    conditions: list[int] | None = None
    # The memory that it takes for each trajectory, and for the programs' operands.
    row_bytes, table_bytes = 0, 0
    # A run of fewer trajectories takes as long as one of `fewest_rows`, and it takes `busy_rows` to
    # share the work evenly among the threads.
    fewest_rows, busy_rows = 1, 1

    @abstractmethod
    def add(self, program: Program, levels: Sequence[int], conditions: Sequence[int] | None = None) -> None:
        """The program's first variants are those of these `levels` and `conditions`."""

    @abstractmethod
    def run(
        self,
        x: Tensor,
        control: Tensor | None,
        points: Tensor,
        steps: Sequence[Step],
        model_levels: Sequence[int],
        key: NoiseKey,
        weights: Tensor | None = None,
        displaced: bool = False,
    ) -> None:
        """Fill `x` and `control`, (A, S, D), from `points`, (A, D). The first step calls no model.

        `x` leaves out the points' own share: the product of every step's a, times the point. `weights` are
        the control's at each step, (steps, A, D). If `displaced`, trajectories start at their point plus `x`.
        """

    def most_rows(self, steps: int) -> int:
        """The trajectories that one `run` should take at most."""
        return 2**32


class Backend(ABC):
    """The kernels. `x` and `control` are contiguous float32, (A, S, D), and not empty."""

    name: str

    def fused_model(self, device: torch.device) -> FusedModel | None:
        """A new one, or None if this backend runs no models."""
        return None

    @abstractmethod
    def step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        """Advance `x` and `control`. `output` is (A S, D), of any float type and any strides.

        `weights` is contiguous float32, (A, D), and 1 if it is absent. A `step` that is a tensor holds the
        four numbers in float32 on the device of `x`, and is read only there.
        """

    @abstractmethod
    def accumulate(self, moments: Moments, x: Tensor, control: Tensor | None) -> None:
        """Merge S more trajectories of each anchor into `moments`, and add S to its count."""

    @abstractmethod
    def fold(self, fold: Fold, finish: Finish) -> None:
        """Fold each anchor's whole Hessian into `fold`, and add A to its count."""

    def regress(
        self, design: Tensor, responses: Tensor, partners: Tensor, priors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The ridge regression of each row of `responses` on the rows of `design` that `partners` names.

        `design` and `responses` are float32 (A, D, K), and `partners` is int32 (D, S). `priors`, (D, S), is
        each slope's prior variance over the noise's, and zero in a slot that is not used. All are contiguous.
        The results are the slopes, (A, D, S), and the residuals, (A, D, K).
        """
        return regress_plainly(design, responses, partners, priors)

    def listed_products(self, left: Tensor, right: Tensor, pairs: Tensor) -> Tensor:
        """(A, E): the entries of ``left @ right.mT`` that `pairs`, int32 (E, 2), lists."""
        return listed_products_plainly(left, right, pairs)

    def symmetrised(self, matrices: Tensor, variances: Tensor) -> Tensor:
        """The `weighted_mean` of float32 (A, D, D) and its transpose, whose rows have `variances`, (A, D)."""
        return weighted_mean(matrices, matrices.mT, variances[:, :, None], variances[:, None])
