"""What setup.py makes of the CUDA source, with nvcc and without."""

import os
import re
import runpy
import subprocess
import sys

import pytest
import torch
from setuptools import Distribution

from diffgraph_fast.kernels.cuda import CudaBackend, Queue
from diffgraph_fast.kernels.interface import NoiseKey, Step
from tests.kernels.gpu.toolchain import ROOT

SETUP = runpy.run_path(str(ROOT / "setup.py"))
KERNELS = 6


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    nvcc = SETUP["find_nvcc"]()
    if nvcc is None:
        pytest.skip("there is no nvcc")
    library = tmp_path_factory.mktemp("cuda") / "libcuda_kernels.so"
    command = [*SETUP["nvcc_command"](nvcc, library), "--ptxas-options=-v", "--Werror=all-warnings"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return library, run.stdout + run.stderr


def test_no_kernel_spills_on_any_architecture(built):
    _, log = built
    architectures = set(re.findall(r"for '(sm_\d+)'", log))
    assert {"sm_75", "sm_80", "sm_86"} <= architectures
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert usage == [("0", "0", "0")] * (KERNELS * len(architectures))


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a machine on which a launch fails")
def test_the_library_loads_without_a_gpu_and_reports_a_failed_launch(built, monkeypatch):
    backend = CudaBackend(built[0])
    monkeypatch.setattr(backend, "queue", lambda device: Queue(None, 10**6))
    with pytest.raises(RuntimeError, match=r"dg_cuda_step failed on cpu with CUDA error \d+: \w+"):
        backend.step(torch.ones(1, 1, 1), None, None, Step(1.0, 0.0, 1.0), NoiseKey(0, 0, 0))


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for nvcc is a shell script")
@pytest.mark.parametrize(
    "script",
    ["exit 1", "echo sm_35", '[ "$1" = --list-gpu-code ] && echo sm_80'],
    ids=["broken", "too old", "fails to compile"],
)
def test_a_failing_nvcc_does_not_fail_the_build(tmp_path, monkeypatch, script):
    nvcc = tmp_path / "bin" / "nvcc"
    nvcc.parent.mkdir()
    nvcc.write_text(f'#!/bin/sh\ntouch "$0.ran"\n{script}\n')
    nvcc.chmod(0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    command = SETUP["BuildLibraries"](Distribution({"ext_modules": [SETUP["CUDA"]]}))
    command.ensure_finalized()
    command.run()
    assert nvcc.with_suffix(".ran").exists() and not list(tmp_path.rglob("*.so"))


def test_no_nvcc_is_found_where_there_is_none(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"PATH": str(tmp_path)})
    assert SETUP["find_nvcc"]() is None
