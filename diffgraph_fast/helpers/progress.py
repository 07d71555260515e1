"""Progress bars."""

import sys

from tqdm.auto import tqdm


def progress_bar(progress: bool | None, total: int | None, description: str, unit: str) -> tqdm:
    """A bar if `progress` is true or, if it is None, for work of over a second that a person watches."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=True,
        leave=False,
        disable=not (watched if progress is None else progress),
        delay=1.0 if progress is None else 0.0,
    )
