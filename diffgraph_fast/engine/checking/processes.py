"""Finds a score model that was trained on another continuous-time process than the one that was named.

At low noise the processes differ too little for the test of soundness, so their losses are compared directly.
"""

import math

import torch

from ...adapters.score import Score
from ...helpers.trouble import Note
from ..unwrap import reachable_modules
from .denoising import Trial

_NOISES = (1.4, 2.5)
# Another process must lower the loss by this share, and by this many standard errors. That is enough, since a
# wrong process is expected to raise the loss, and not merely to leave it unchanged.
_GAIN, _STANDARD_ERRORS = 0.01, 2.0
_ENOUGH_ANCHORS = 16


def process_note(trial: Trial) -> Note | None:
    caller = trial.caller
    adapter = next((part for part in reachable_modules(caller.model) if isinstance(part, Score)), None)
    if adapter is None or adapter.schedule != caller.schedule:
        return None
    given, gains = caller.schedule, {}
    lowest = max(given.variance[0], 0 if trial.own_level is None else 4 * given.variance[trial.own_level])
    for name, other in adapter.other_schedules().items():
        highest = min(given.variance[-1], other.variance[-1])
        if not (
            noises := [noise for noise in _NOISES if max(lowest, other.variance[0]) <= noise**2 <= highest]
        ):
            continue
        ours, theirs = (
            torch.stack([trial.losses(each, noise) for noise in noises]).sum(dim=0) for each in (given, other)
        )
        change = ours - theirs
        # Rows that share an anchor are not independent, so the error is that of the anchors' means.
        means = change
        if trial.count >= _ENOUGH_ANCHORS:
            means = change[: len(change) // trial.count * trial.count].view(-1, trial.count).mean(dim=0)
        error = float(means.std()) / math.sqrt(trial.count)
        if float(change.mean()) > max(_GAIN * float(ours.mean()), _STANDARD_ERRORS * error):
            gains[name] = float(change.mean() / ours.mean())
    if not gains:
        return None
    best = max(gains, key=gains.__getitem__)
    return Note(
        f"the score denoises {gains[best]:.0%} better as the {best!r} process than as {adapter.process!r}",
        f"if it was trained on that one, pass from_score(score, {best!r})",
    )
