"""Errors and notes that carry their cause and remedy, so that the command can put them in its own terms."""

from typing import NamedTuple


class Terms(NamedTuple):
    """One thing, as a Python user and as a user of the command would be told it."""

    python: str
    shell: str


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
