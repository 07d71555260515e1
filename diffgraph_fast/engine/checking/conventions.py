"""Finds the prediction type, the schedule or the scale under which a model denoises soundly."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...adapters.continuous import Continuous
from ...adapters.velocity import Velocity
from ...helpers.trouble import Note
from ...schedule import Schedule
from ..plan import PREDICTIONS
from .denoising import VELOCITIES, Fit, Trial, level_at

# Here conventions differ most, and sigma / mu is still one that most models are trained on.
_TELLING_NOISE = 1.5
# Another reading must hold at all of these.
_TRYING_NOISES = (0.6, _TELLING_NOISE, 3.0)
# Of two readings that fit about as well, the one with fewer and likelier changes wins.
_EACH_CHANGE = 0.05
_SCALINGS = {
    "2 * anchors - 1": (2.0, -1.0),
    "anchors / 127.5 - 1": (1 / 127.5, -1.0),
    "anchors / 255": (1 / 255, 0.0),
    "(anchors + 1) / 2": (0.5, 0.5),
}


class Conventions(NamedTuple):
    prediction: str
    schedule: Schedule
    schedule_code: str | None = None  # if it is not the one that was given
    scaling: str | None = None


@functools.cache
def _usual_schedules() -> dict[str, Schedule]:
    """The commonest first."""
    signal = np.cos((np.arange(1001) / 1000 + 0.008) / 1.008 * np.pi / 2) ** 2
    return {
        "Schedule.linear(1e-4, 0.02, 1000)": Schedule.linear(1e-4, 0.02, 1000),
        "Schedule.linear()": Schedule.linear(),
        "Schedule.linear(1e-4, 0.02, 500)": Schedule.linear(1e-4, 0.02, 500),
        "Schedule.linear(1e-4, 0.02, 100)": Schedule.linear(1e-4, 0.02, 100),
        "Schedule.linear(1e-3, 0.2, 100)": Schedule.linear(1e-3, 0.2, 100),
        "Schedule.from_betas(np.linspace(0.00085**0.5, 0.012**0.5, 1000) ** 2)": Schedule.from_betas(
            np.linspace(0.00085**0.5, 0.012**0.5, 1000) ** 2
        ),
        "Schedule.from_betas(betas), with the cosine schedule's 1000 betas": Schedule.from_betas(
            np.minimum(1 - signal[1:] / signal[:-1], 0.999)
        ),
    }


class Diagnosis:
    """`used` are levels at which the model must be sound. One higher level tells conventions apart."""

    def __init__(self, trial: Trial, used: list[int]) -> None:
        self._trial, self._used, caller = trial, used, trial.caller
        self.given = self.best = Conventions(caller.prediction, caller.schedule)
        self.fits = [
            trial.fits(caller.schedule, level, [caller.prediction])[caller.prediction] for level in used
        ]
        self._fails_where_used = not all(fit.is_sound for fit in self.fits)
        # Noisy points are often few, and a higher level makes up for that.
        noises = _TRYING_NOISES[1:] if trial.own_level is not None else (_TELLING_NOISE,)
        higher = sorted({max(level_at(caller.schedule, noise), *used) for noise in noises})
        high = self._fits(caller.schedule, higher, [caller.prediction])
        if self._fails_where_used or not all(fit.is_sound for fit in high.get(caller.prediction, [])):
            sound = [
                (misfit + _EACH_CHANGE * self._changes(other), other)
                for misfit, other in self._alternatives()
                if misfit <= 1
            ]
            self.best = min(sound, key=lambda scored: scored[0], default=(0, self.given))[1]

    def _changes(self, other: Conventions) -> int:
        rarity = 0 if other.schedule_code is None else 1 + list(_usual_schedules()).index(other.schedule_code)
        return rarity + (other.prediction != self.given.prediction) + bool(other.scaling)

    def _fits(
        self, schedule: Schedule, levels: list[int], readings: list[str], *scaling: float
    ) -> dict[str, list[Fit]]:
        try:
            by_level = [self._trial.fits(schedule, level, readings, *scaling) for level in levels]
        except Exception:  # a model need not take levels or rows that its caller never asked for
            return {}
        return {reading: [fits[reading] for fits in by_level] for reading in readings}

    def _worst(self, schedule: Schedule, readings: list[str], *scaling: float) -> Iterator[tuple[float, str]]:
        limit = min(len(schedule), len(self.given.schedule))
        levels = sorted(
            {min(level, limit - 1) for level in self._used}
            | {min(level_at(schedule, noise), limit - 1) for noise in _TRYING_NOISES}
        )
        if self._trial.own_level is not None:
            levels = [level for level in levels if level > self._trial.own_level]
        for reading, fits in self._fits(schedule, levels, readings, *scaling).items():
            yield max(fit.misfit for fit in fits), reading

    def _alternatives(self) -> list[tuple[float, Conventions]]:
        given, readings = self.given, [*PREDICTIONS, *VELOCITIES]
        found = [
            (misfit, given._replace(prediction=reading))
            for misfit, reading in self._worst(given.schedule, readings)
        ]
        if self._fails_where_used and self._trial.own_level is None:
            clean = self._trial.clean
            mean, spread = float(clean.mean()), float(clean.std()) or 1.0
            for code, scaling in (
                _SCALINGS | {"(anchors - anchors.mean()) / anchors.std()": (1 / spread, -mean / spread)}
            ).items():
                found += [
                    (misfit, given._replace(scaling=code))
                    for misfit, _ in self._worst(given.schedule, [given.prediction], *scaling)
                ]
        if not self._trial.caller.declares_schedule:
            for code, schedule in _usual_schedules().items():
                if schedule != given.schedule:
                    found += [
                        (misfit, Conventions(reading, schedule, code))
                        for misfit, reading in self._worst(schedule, list(PREDICTIONS))
                    ]
        return found

    def note(self) -> Note | None:
        best, given = self.best, self.given
        # Noisy points may be any points of interest, so a poor fit to them is by itself no sign of a fault.
        if best is given and not (self._fails_where_used and self._trial.own_level is None):
            return None
        if best.scaling:
            return Note(
                "the anchors are not on the scale that the model was trained on",
                f"it denoises {best.scaling} soundly",
            )
        if best.prediction in VELOCITIES:
            return Note(
                f"the model's output looks like a flow's velocity, not {given.prediction!r}",
                "wrap it with from_velocity",
            )
        if best.schedule_code:
            also = f" and prediction={best.prediction!r}" * (best.prediction != given.prediction)
            return Note(
                "the model seems to have been trained on another schedule",
                f"pass its own, perhaps schedule={best.schedule_code}{also}",
            )
        adapted = isinstance(self._trial.caller.model, Continuous)
        if best is not given and not adapted:
            return Note(
                f"the model seems to predict {best.prediction!r}, not {given.prediction!r}",
                f"pass prediction={best.prediction!r}",
            )
        worst = max(self.fits, key=lambda fit: fit.misfit)
        suspects = "the adapter and its arguments" if adapted else "schedule and prediction"
        suspects = (
            "data_at and the scale of time" if isinstance(self._trial.caller.model, Velocity) else suspects
        )
        return Note(
            f"the model does not denoise the anchors as a sound one would (at level {worst.level} its "
            f"loss is {worst.loss:.3g}, and independent Gaussians get {worst.baseline:.3g})",
            f"check that the anchors are on the scale of its training data, that it is trained, and "
            f"{suspects}; a flow needs from_velocity",
        )
