"""Runs the parity tests on the real Triton kernels, in a process that interprets them."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from diffgraph_fast.kernels.registry import get_backend

pytestmark = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")

if os.environ.get("TRITON_INTERPRET") == "1":

    def test_auto_keeps_cpu_tensors_from_the_interpreter():
        assert get_backend("auto", torch.device("cpu")).name == "cpu"

else:

    def test_parity_under_the_interpreter(tmp_path):
        here = Path(__file__)
        files = [here, *(here.with_name(f"test_{name}.py") for name in ("parity", "fused", "large_offsets"))]
        run = subprocess.run(
            [
                sys.executable,
                "-m",
                "pytest",
                "-q",
                "-p",
                "no:cacheprovider",
                f"--basetemp={tmp_path}",
                *files,
            ],
            env={**os.environ, "TRITON_INTERPRET": "1", "OMP_NUM_THREADS": "1", "PYTEST_ADDOPTS": ""},
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stdout + run.stderr
        assert re.search(r"\d+ passed", run.stdout) and "skipped" not in run.stdout
