"""Progress bars, and lines that name the stage of a long job."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_DELAY, _TICK = 1.0, 0.5
_open_bars: list["tqdm"] = []


@contextmanager
def progress_bar(
    progress: bool | None, total: int | None, description: str, unit: str, **style: Any
) -> Iterator["tqdm"]:
    """A bar if `progress` is true or, if it is None, for work of over a second that a person watches."""
    from tqdm.auto import tqdm  # slow to load, and the command's --help shows no bar

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown, delay = watched if progress is None else progress, _DELAY * (progress is None)
    options = {"unit_scale": True, "leave": False, "miniters": 0, "smoothing": 0} | style
    with tqdm(total=total, desc=description, unit=unit, disable=not shown, delay=delay, **options) as bar:
        if not shown:
            yield bar
            return
        done = threading.Event()

        def tick() -> None:  # tqdm draws only when it is updated, and one step can take long
            while not done.wait(_TICK):
                bar.update(0)

        (clock := threading.Thread(target=tick, daemon=True)).start()
        _open_bars.append(bar)
        try:
            yield bar
        finally:
            done.set()
            clock.join()
            _open_bars[:] = [other for other in _open_bars if other is not bar]


def stage(progress: bool | None, name: str) -> AbstractContextManager["tqdm"]:
    """For work that cannot be counted."""
    return progress_bar(progress, None, name, "", bar_format="{desc} [{elapsed}]")


def clear_bars() -> None:
    """Makes way for a line of text. The bars come back at their next tick."""
    for bar in _open_bars:
        if bar.last_print_t >= bar.start_t + bar.delay:
            bar.clear()
