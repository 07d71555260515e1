"""`check_model`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...helpers.text import aligned
from ...kernels.registry import get_backend
from ...schedule import Schedule
from ..caller import Model
from ..fusion import fuse
from ..job import prepared
from ..settings import Levels, Options, Settings
from .warning import findings, trial_for

_SHOWN_LEVELS, _EFFORT, _BATCH_CELLS = 6, 4, 2**15


@dataclass(frozen=True, repr=False)
class ModelReport:
    """What `check_model` found. Print it.

    Attributes
    ----------
    problems : tuple of str
        Each with its likely cause and its remedy. `ok` is true if there are none.
    levels, noise, loss, baseline : tuples
        At some of the levels: ``sigma / mu``, the mean squared error of the predicted noise, and that which
        independent Gaussians would get.
    prediction : str
    schedule : Schedule
        These two fit best. They are the given ones unless others are sound and those are not.
    precision : str
        Judged from the output's rounding, whatever its type says.
    fused : bool
    why_not_fused : str or None
    """

    problems: tuple[str, ...]
    levels: tuple[int, ...]
    noise: tuple[float, ...]
    loss: tuple[float, ...]
    baseline: tuple[float, ...]
    prediction: str
    schedule: Schedule
    precision: str
    fused: bool
    why_not_fused: str | None

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        rows = zip(self.levels, self.noise, self.loss, self.baseline, strict=True)
        table = [
            ("level", "sigma / mu", "loss", "baseline"),
            *((str(k), *(f"{value:.3f}" for value in values)) for k, *values in rows),
        ]
        facts = [
            ("prediction that fits", self.prediction),
            ("schedule that fits", repr(self.schedule)),
            ("precision", self.precision),
            ("fused", "yes" if self.fused else f"no: {self.why_not_fused}"),
        ]
        verdict = [f"Problem: {problem}" for problem in self.problems] or ["No problem found."]
        return "\n".join(
            [*verdict, "", aligned(table, 0), "", *(f"{name:<22}{fact}" for name, fact in facts)]
        )


def check_model(
    model: Model,
    anchors: Tensor | ArrayLike,
    *,
    levels: Levels = None,
    schedule: Schedule | None = None,
    prediction: str | None = None,
    backend: str = "auto",
) -> ModelReport:
    """Check that a model denoises its anchors soundly, as it is described, and find what would fit if not.

    The arguments are those of `hessian_stats`. The anchors must be a sample of clean rows.

    Returns
    -------
    ModelReport
    """
    caller, rows = prepared(model, "anchors", anchors, schedule, prediction)
    if not (rows != rows[0]).any():
        raise ValueError("anchors must be a sample of the data, and these are all the same")
    settings = Settings.resolve(Options(levels=levels), caller.schedule, rows.shape[1])
    levels, kernels = settings.levels, get_backend(backend, rows.device)
    places = np.linspace(0, len(levels) - 1, _SHOWN_LEVELS).round().astype(int)
    shown = sorted({sorted(levels)[place] for place in places})
    with caller.evaluating():
        trial = trial_for(caller, rows, max(_BATCH_CELLS // rows.shape[1], 4), _EFFORT)
        arithmetic, diagnosis, notes = findings(trial, shown, settings)
        assert diagnosis is not None
        fused = fuse(caller, kernels, rows, shown)
    return ModelReport(
        problems=tuple(map(str, notes)),
        levels=tuple(shown),
        noise=caller.schedule.noise(shown),
        loss=tuple(fit.loss for fit in diagnosis.fits),
        baseline=tuple(fit.baseline for fit in diagnosis.fits),
        prediction=diagnosis.best.prediction,
        schedule=diagnosis.best.schedule,
        precision=arithmetic.precision(),
        fused=not isinstance(fused, str),
        why_not_fused=fused if isinstance(fused, str) else None,
    )
