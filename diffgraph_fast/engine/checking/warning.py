"""The cheap form of `check_model`, which runs before a job."""

from torch import Tensor

from ...helpers.trouble import Note, warn
from ..caller import Caller
from ..settings import Settings
from .arithmetic import Arithmetic
from .conventions import Diagnosis
from .denoising import Trial

# Wide rows hold more evidence each, so fewer of them are needed.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**13, 16, 512


def trial_for(caller: Caller, anchors: Tensor, batch: int, effort: int = 1) -> Trial:
    return Trial(
        caller, anchors, effort * min(max(_CELLS // anchors.shape[1], _FEWEST_ROWS), _MOST_ROWS), batch
    )


def findings(trial: Trial, judged: list[int], settings: Settings) -> tuple[Arithmetic, Diagnosis, list[Note]]:
    arithmetic = Arithmetic(trial, min(settings.levels), max(len(trial.clean) // 4, 8))
    diagnosis = Diagnosis(trial, judged)
    notes = arithmetic.notes(settings)
    # Anchors that are all alike are points of interest and no sample, and a faulty model fits nothing.
    is_sample = bool((trial.clean != trial.clean[0]).any())
    if is_sample and not (arithmetic.is_random or arithmetic.depends_on_batch) and (note := diagnosis.note()):
        notes.insert(0, note)
    return arithmetic, diagnosis, notes


def warn_of_trouble(caller: Caller, anchors: Tensor, settings: Settings, batch: int) -> None:
    for note in findings(trial_for(caller, anchors, batch), [max(settings.levels)], settings)[2]:
        warn(Note(note.cause, f"{note.remedy.python} (check=False skips this check)"))
