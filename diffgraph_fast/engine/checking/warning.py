"""The cheap form of `check_model`, which runs before a job."""

from torch import Tensor

from ...helpers.trouble import Note, warn
from ..caller import Caller
from ..settings import Settings
from .arithmetic import Arithmetic
from .conventions import Diagnosis
from .denoising import Trial, level_at
from .processes import process_note

# Wide rows hold more evidence each, so fewer of them are needed.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**13, 16, 512
# A job on a few noisy points is small, so its check is kept small too.
_ROWS_PER_POINT = 64
# Noisy points are judged at this many times their own noise, where it matters little if they had less.
_FURTHER_NOISE, _LEAST_JUDGED_NOISE = 3.0, 0.5


def trial_for(
    caller: Caller, anchors: Tensor, batch: int, effort: int = 1, own_level: int | None = None
) -> Trial:
    rows = effort * min(max(_CELLS // anchors.shape[1], _FEWEST_ROWS), _MOST_ROWS)
    if own_level is not None:
        rows = min(rows, _ROWS_PER_POINT * len(anchors))
    return Trial(caller, anchors, rows, batch, own_level)


def findings(
    trial: Trial, judged: list[int], settings: Settings
) -> tuple[Arithmetic, Diagnosis | None, list[Note]]:
    """Conventions are checked at the `judged` levels, if there are any."""
    arithmetic = Arithmetic(trial, min(settings.levels), max(len(trial.clean) // 4, 4))
    diagnosis, notes = Diagnosis(trial, judged) if judged else None, arithmetic.notes(settings)
    # Anchors that are all alike are points of interest and no sample. One noisy point has its noise to show.
    is_sample = bool(
        (trial.clean != (trial.clean[0] if trial.own_level is None else trial.clean[0, 0])).any()
    )
    # A model with one of the other faults fits no convention.
    if diagnosis and is_sample and not (arithmetic.is_random or arithmetic.depends_on_batch):
        notes[:0] = filter(None, [process_note(trial) or diagnosis.note()])
    return arithmetic, diagnosis, notes


def warn_of_trouble(caller: Caller, anchors: Tensor, settings: Settings, batch: int, are_noisy: bool) -> None:
    level, schedule = max(settings.levels), caller.schedule
    trial, judged = trial_for(caller, anchors, batch, own_level=level if are_noisy else None), [level]
    if are_noisy:
        noise = max(_FURTHER_NOISE * schedule.noise([level])[0], _LEAST_JUDGED_NOISE)
        judged = [level_at(schedule, noise)] if schedule.variance[-1] >= noise**2 else []
    for note in findings(trial, judged, settings)[2]:
        warn(Note(note.cause, f"{note.remedy.python} (check=False skips this check)"))
