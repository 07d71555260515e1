"""Counts a job's model calls, and shows how long the job will take."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from ..helpers.progress import progress_bar

# With no bar on show, a job that will take this long says so once, as soon as it has run for the second.
_LONG_SECONDS, _MEASURED_SECONDS = 120.0, 10.0
_LOG = logging.getLogger("diffgraph_fast")


class Meter:
    def __init__(self, progress: bool | None) -> None:
        self.progress, self.calls = progress, 0
        self._bar: tqdm | None = None
        self._expected, self._first_call, self._start, self._must_announce = 0, 0, 0.0, False

    @contextmanager
    def showing(self, description: str, expected_calls: int) -> Iterator[None]:
        self._first_call, self._start = self.calls, time.monotonic()
        with progress_bar(self.progress, expected_calls, description, " calls") as self._bar:
            self._expected, self._must_announce = expected_calls, self.progress is None and self._bar.disable
            yield
        self._bar = None

    def expect(self, further_calls: int) -> None:
        self._expected = self.calls - self._first_call + further_calls
        if self._bar is not None:
            self._bar.total = self._expected

    def advance(self, calls: int) -> None:
        self.calls += calls
        if self._bar is None:
            return
        done, seconds = self.calls - self._first_call, time.monotonic() - self._start
        if done > self._expected:
            self.expect(0)
        self._bar.update(calls)
        expected = seconds * self._expected / max(done, 1)
        if self._must_announce and seconds > _MEASURED_SECONDS and expected > _LONG_SECONDS:
            self._must_announce = False
            _LOG.warning(
                "diffgraph_fast: %s model calls will take about %.0f minutes (progress=False hides this)",
                f"{self._expected:,}",
                expected / 60,
            )
