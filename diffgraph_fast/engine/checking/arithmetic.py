"""Whether a model's output is repeatable, is each row's own, and is precise enough for a Hessian."""

import itertools
import math

from torch import Tensor

from ...helpers.trouble import Note
from ..estimators import estimator_for
from ..plan import score_coefficients
from ..settings import Settings
from ..unwrap import reachable_modules
from .denoising import Trial

# Steps, relative to the rows' size, that span the rounding of bfloat16 to that of float32.
_STEPS = (2.0**-7, 2.0**-10, 2.0**-13, 2.0**-16)
# A step that is 8 times smaller shrinks a kink or a curve by more than this, and rounding by less.
_SHRINKS = 5.0
# The error in an entry of H, relative to its diagonal, that is worth a warning.
_HARMFUL = 0.015
# Relative rounding errors that lie between those of one type and the next.
_TYPES = ((2e-5, "float32 or better"), (1.5e-3, "about float16 or TF32"), (math.inf, "bfloat16 or worse"))


def _size(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


class Arithmetic:
    """Measured at one level, on the first `rows` of a trial."""

    def __init__(self, trial: Trial, level: int, rows: int) -> None:
        self._trial, self._level, caller = trial, level, trial.caller
        x = trial.noised(caller.schedule, level)[:rows]
        output = trial.outputs(x, level)
        self._output_size = _size(output)
        self.is_random = _size(trial.outputs(x, level) - output) > 1e-3 * self._output_size
        self.rounding = 0.0 if self.is_random else self._rounding(x, output)
        some = max(len(x) // 4, 2)
        change = _size(trial.outputs(x[:some], level) - output[:some])
        self.depends_on_batch = not self.is_random and change > 1e-3 * self._output_size + 5 * self.rounding
        mu, sigma = float(caller.schedule.mu[level]), float(caller.schedule.sigma[level])
        p, q = score_coefficients(caller.prediction, mu, sigma)
        self._curvature = max(
            _size(p * x + q * output) ** 2 - (q * self.rounding) ** 2,
            1 / max(_size(x - x.mean(dim=0)), sigma) ** 2,
        )

    def _rounding(self, x: Tensor, output: Tensor) -> float:
        """The part of a second difference that does not shrink with its step."""
        direction = self._trial.noise[: len(x)].flip(0).sign() * x.square().mean(dim=1, keepdim=True).sqrt()

        def roughness(step: float) -> float:
            up, down = (self._trial.outputs(x + side * step * direction, self._level) for side in (1, -1))
            return _size(up + down - 2 * output) / math.sqrt(6)

        finer = 0.0
        for coarse, finer in itertools.pairwise(map(roughness, _STEPS)):
            if coarse < _SHRINKS * finer:
                return coarse
        return finer

    def precision(self) -> str:
        return next((name for most, name in _TYPES if self.rounding <= most * self._output_size), "unknown")

    def rounding_error(self, level: int, settings: Settings) -> float:
        """What rounding adds to an entry of H, as noise or as bias, relative to the diagonal."""
        caller = self._trial.caller
        error = estimator_for(settings).rounding_error(caller, settings, level, self.rounding)
        noise = caller.schedule.sigma[level] ** 2
        return float(error * (1 / self._curvature + noise))

    def notes(self, settings: Settings) -> list[Note]:
        if self.is_random:
            return [
                Note(
                    "the model's output is random, which spoils the Hessian",
                    "call eval() on its modules, or turn off its dropout",
                )
            ]
        if self.depends_on_batch:
            modules = reachable_modules(self._trial.caller.model)
            advice = (
                "its batch norm needs running statistics, and eval mode"
                if any("BatchNorm" in type(module).__name__ for module in modules)
                else "every row must be its own input, so a wrapper that splits the batch, as guidance often "
                "does, must double the batch itself"
            )
            return [Note("the model's output for a row depends on the rest of its batch", advice)]
        spoilt = [
            level for level in sorted(settings.levels) if self.rounding_error(level, settings) > _HARMFUL
        ]
        if not spoilt:
            return []
        cause = (
            f"the model's precision ({self.precision()}) rounds the Hessian away at "
            f"{len(spoilt)} of the levels, up to level {spoilt[-1]}"
        )
        return [Note(cause, "run it in float32 or float64 with no autocast or TF32, or use higher levels")]
