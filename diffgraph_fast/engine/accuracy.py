"""How much of a result is error, judged from its floor."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..helpers.trouble import Note, Terms
from ..kernels.finish import diagonal_of, floors, hessians
from ..kernels.interface import Finish
from .settings import TRAJECTORY_SAMPLERS, Settings

# Entries off the diagonal count as no smaller than this share of those on it, in all. Otherwise independent
# variables, whose entries are zero, could never be accurate.
_NEGLIGIBLE = 0.01
# Near this relative error, an estimate is little better than zeros.
_MOSTLY_ERROR = 0.8
# A floor is itself an estimate.
_TOLERANCE_SLACK = 1.2
_MORE_PRECISION = "run the model in float32 or float64, or use higher levels, or sampler='autograd'"


class Squares(NamedTuple):
    """Sums of squares: of the entries off the diagonal, of their errors, and of the diagonal."""

    entries: float
    errors: float
    diagonal: float

    @classmethod
    def of(cls, entries: Tensor, floor: Tensor, dim: int) -> "Squares":
        """Of matrices, (A, D, D), or listed entries, (A, E), which stand for both of their places."""
        sums = torch.stack(
            [
                torch.linalg.vector_norm(part, dtype=torch.float64).square()
                for array in (entries, floor)
                for part in (array, diagonal_of(array, dim))
            ]
        )
        whole, diagonal, all_errors, diagonal_errors = sums.tolist()
        places = 1 if entries.ndim == 3 else 2
        # A floor is an error's mean size, which for a normal error is less than its spread by this much.
        errors = (all_errors - diagonal_errors) * math.pi / 2
        return cls(places * (whole - diagonal), places * errors, diagonal)

    @classmethod
    def of_finish(cls, finish: Finish, entries: Tensor | None = None) -> "Squares":
        entries = hessians(finish) if entries is None else entries
        return cls.of(entries, floors(finish, entries), finish.terms.shape[2])

    def plus(self, other: "Squares") -> "Squares":
        return Squares(*map(sum, zip(self, other, strict=True)))

    def relative_error(self, has_errors: bool = True) -> float:
        """Off the diagonal. `has_errors` says that the entries' squares include those of their errors."""
        size = max(self.entries - has_errors * self.errors, _NEGLIGIBLE**2 * self.diagonal)
        return math.sqrt(max(self.errors, 0.0) / max(size, 1e-100))


def tolerance_note(errors: list[float], settings: Settings, unit: str) -> Note | None:
    missed = [error for error in errors if error > _TOLERANCE_SLACK * (settings.tolerance or math.inf)]
    if not missed:
        return None
    cause = (
        f"the model's rounding or roughness leaves a relative error of up to {max(missed):.2g} at "
        f"{len(missed)} of the {unit}, so tolerance={settings.tolerance:g} is not met"
    )
    return Note(cause, _MORE_PRECISION)


def accuracy_note(errors: list[float], kept_error: float, settings: Settings, is_exact: bool) -> Note | None:
    """For a result with these relative errors, one for each level. `is_exact`: more probes cannot help."""
    if settings.tolerance is not None:
        return tolerance_note(errors, settings, "levels")
    typical = sorted(errors)[(len(errors) - 1) // 2] * math.sqrt(kept_error)
    if typical <= _MOSTLY_ERROR:
        return None
    where = "" if len(errors) == 1 else ", at most of the levels"
    cause = f"off the diagonal, each Hessian is mostly sampling error{where}"
    if is_exact:
        return Note(cause.replace("sampling error", "the model's rounding or roughness"), _MORE_PRECISION)
    if settings.sampler in TRAJECTORY_SAMPLERS:
        return Note(cause, "use the default sampler with no n_trajectories, or more trajectories")
    return Note(
        f"{cause}, since it is neither sparse nor of low rank",
        Terms("pass tolerance=0.1, which takes up to one model call for each variable", "use more --anchors"),
    )
