"""The ``diffgraph-fast`` command. Subcommands import torch only once they run, so that --help is quick."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import demo, fit, images
from .console import in_shell_terms, tell

_DEBUG_VARIABLE = "DIFFGRAPH_DEBUG"
# As a shell reports a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Python forgets which warnings it has shown whenever a library changes the filters.
    tell_once = functools.cache(tell)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell_once("warning", in_shell_terms(message))
            status = _run(argv)
        print(end="", flush=True)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes the stream again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get(_DEBUG_VARIABLE):
            raise
        tell("error", _explanation(error))
        return 1
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = _parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "run" not in args:
        parser.print_help()
        return 0
    return args.run(args)


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags are off, since a new flag could make one that scripts rely on ambiguous.
    parser = _Parser(
        prog="diffgraph-fast",
        description="Find which variables depend on each other directly, with no Gaussian assumption.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, purpose, run, add_arguments in (
        ("fit", "find the graph of a table's columns", fit.run, fit.add_arguments),
        ("images", "find the graph of the pixels in a set of images", images.run, images.add_arguments),
        ("demo", "find a known graph in built-in data", demo.run, None),
        ("doctor", "check the installation and each backend", _doctor, _add_doctor_arguments),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
        )
        command.set_defaults(run=run)
        if add_arguments:
            add_arguments(command)
    return parser


def _add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", action="store_true", help="also check and time whole calls, and print it all as Markdown"
    )


def _doctor(args: argparse.Namespace) -> int:
    from . import doctor

    return doctor.run(args.report)


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return in_shell_terms(error) or "out of memory"
    if isinstance(error, ValueError | OSError | ImportError | RuntimeError | ArithmeticError):
        return in_shell_terms(error)
    return f"{type(error).__name__}: {error} (set {_DEBUG_VARIABLE}=1 for the traceback)"
