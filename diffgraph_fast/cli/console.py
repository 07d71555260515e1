"""Notes, warnings and errors: one line each, on standard error."""

import sys

from ..helpers.progress import clear_bars
from ..helpers.text import visible
from ..helpers.trouble import Trouble


def in_shell_terms(message: object) -> str:
    return message.for_shell() if isinstance(message, Trouble) else str(message)


def tell(kind: str, message: object) -> None:
    line = " ".join(part.strip() for part in str(message).splitlines())
    clear_bars()
    print(f"{kind}: {visible(line)}", file=sys.stderr, flush=True)
