import os
import subprocess
import sys
import warnings

import pytest

from diffgraph_fast import __version__
from diffgraph_fast.cli import demo, doctor, main


def run_with_demo(body, **options):
    """Run the command in a process of its own, with `body` in place of the demo."""
    code = f"from diffgraph_fast.cli import demo, main; demo.run = lambda _: {body}; exit(main(['demo']))"
    return subprocess.run([sys.executable, "-c", code], stderr=subprocess.PIPE, **options)


def fail_with(error, monkeypatch):
    def run(args):
        raise error

    monkeypatch.delenv("DIFFGRAPH_DEBUG", raising=False)
    monkeypatch.setattr(demo, "run", run)


@pytest.mark.parametrize("arguments", ["--help", "--version", "fit --help", "images --help", ""])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "diffgraph_fast", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "sklearn", "matplotlib"}
    assert (__version__ if arguments == "--version" else "usage: diffgraph-fast") in done.stdout


@pytest.mark.parametrize("arguments", ["plot", "fit", "fit a.csv --seed x", "fit a.csv --over"])
def test_a_usage_error_is_one_line(arguments, capsys):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert "--help" in line


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (ValueError("two\n  lines \x1b[2J"), 1, "error: two lines \\x1b[2J\n"),
        (OSError(28, "No space left", "out"), 1, "error: out: No space left\n"),
        (MemoryError(), 1, "error: out of memory\n"),
        (KeyError("a"), 1, "error: KeyError: 'a' (set DIFFGRAPH_DEBUG=1 for the traceback)\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_failures(error, status, message, monkeypatch, capsys):
    fail_with(error, monkeypatch)
    assert main(["demo"]) == status
    assert capsys.readouterr() == ("", message)


def test_the_traceback_can_be_had(monkeypatch):
    fail_with(KeyError(), monkeypatch)
    monkeypatch.setenv("DIFFGRAPH_DEBUG", "1")
    with pytest.raises(KeyError):
        main(["demo"])


def test_a_warning_is_one_line_and_shows_once(monkeypatch, capsys):
    def run(args):
        warnings.warn("slow\npath", stacklevel=1)
        warnings.warn("slow\npath", stacklevel=1)
        return 0

    monkeypatch.setattr(demo, "run", run)
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == "warning: slow path\n"


def test_doctor_gives_its_status(monkeypatch):
    monkeypatch.setattr(doctor, "run", lambda report: 3)
    assert main(["doctor"]) == 3


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as another error")
@pytest.mark.parametrize("length", [10, 100_000])
def test_a_closed_pipe_is_quiet(length):
    reader, writer = os.pipe()
    os.close(reader)
    done = run_with_demo(f"print('a' * {length})", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_ascii_terminal_gets_escapes():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = run_with_demo("print(chr(0x6e29))", stdout=subprocess.PIPE, env=ascii_only)
    assert (done.returncode, done.stdout.strip()) == (0, rb"\u6e29")
