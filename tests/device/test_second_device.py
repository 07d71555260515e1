"""The public calls, end to end on a device that is not the CPU. They run in a process of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path


def test_the_public_calls_on_a_simulated_device(tmp_path):
    command = [
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        f"--basetemp={tmp_path}",
        Path(__file__).with_name("calls.py"),
    ]
    run = subprocess.run(
        [sys.executable, "-m", *command],
        env={**os.environ, "TRITON_INTERPRET": "1", "OMP_NUM_THREADS": "1", "PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"\d+ passed", run.stdout)
