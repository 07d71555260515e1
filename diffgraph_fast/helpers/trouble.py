"""Errors and notes that carry their cause and remedy, so that the command can put them in its own terms."""

import inspect
import warnings
from typing import NamedTuple


class Terms(NamedTuple):
    """One thing, as a Python user and as a user of the command would be told it."""

    python: str
    shell: str

    @classmethod
    def filled(cls, sentence: str, *options: "Terms") -> "Terms":
        """The `sentence` for both users, with one of the `options` at each ``{}``."""
        return cls(*(sentence.format(*own) for own in zip(*options, strict=True)))


class Trouble(Exception):
    def __init__(self, cause: str | Terms, remedy: str | Terms = "") -> None:
        self.cause, self.remedy = (
            Terms(part, part) if isinstance(part, str) else part for part in (cause, remedy)
        )
        super().__init__(": ".join(filter(None, (self.cause.python, self.remedy.python))))

    def for_shell(self) -> str:
        return ": ".join(filter(None, (self.cause.shell, self.remedy.shell)))


class InputError(Trouble, ValueError):
    """The data or the settings cannot be used."""


class TooLargeError(Trouble, MemoryError):
    """A job needs more memory than it may have."""


class Note(Trouble, UserWarning):
    """Something that whoever reads the result should know."""


class DataWarning(Note):
    """Something in a table that could mislead the graph, or that was left out of it, and what to do."""


def warn(warning: Warning) -> None:
    """From the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("diffgraph_fast."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def notice(cause: str | Terms, remedy: str | Terms = "") -> None:
    warn(DataWarning(cause, remedy))
