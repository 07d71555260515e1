"""The cheap form of `check_model`, which runs before a job."""

import warnings

from torch import Tensor

from ...helpers.trouble import Note
from ..caller import Caller
from ..sampler import Settings
from .arithmetic import Arithmetic
from .conventions import Diagnosis
from .denoising import Trial

# Wide rows hold more evidence each, so fewer of them are needed.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**13, 16, 512


def trial_for(caller: Caller, anchors: Tensor, batch: int, effort: int = 1) -> Trial:
    return Trial(
        caller, anchors, effort * min(max(_CELLS // anchors.shape[1], _FEWEST_ROWS), _MOST_ROWS), batch
    )


def findings(
    trial: Trial, levels: tuple[int, ...], judged: list[int], settings: Settings
) -> tuple[Arithmetic, Diagnosis, list[Note]]:
    arithmetic = Arithmetic(trial, min(levels), max(len(trial.clean) // 4, 8))
    diagnosis = Diagnosis(trial, judged)
    notes = arithmetic.notes(levels, settings)
    # Anchors that are all alike are points of interest and no sample, and a faulty model fits nothing.
    is_sample = bool((trial.clean != trial.clean[0]).any())
    if is_sample and not (arithmetic.is_random or arithmetic.depends_on_batch) and (note := diagnosis.note()):
        notes.insert(0, note)
    return arithmetic, diagnosis, notes


def warn_of_trouble(
    caller: Caller, anchors: Tensor, levels: tuple[int, ...], settings: Settings, batch: int, stacklevel: int
) -> None:
    for note in findings(trial_for(caller, anchors, batch), levels, [max(levels)], settings)[2]:
        warnings.warn(
            Note(note.cause, f"{note.remedy.python} (check=False skips this check)"), stacklevel=stacklevel
        )
