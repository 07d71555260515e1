"""Which backend a GPU gets, and what happens when one fails its self-check."""

import subprocess
import sys
import warnings

import pytest
import torch

from diffgraph_fast import BackendUnavailableError
from diffgraph_fast.kernels import registry, selfcheck
from diffgraph_fast.kernels.reference import ReferenceBackend

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)


class Sound(ReferenceBackend):
    pass


class OtherNoise(ReferenceBackend):
    def step(self, x, output, control, step, key, weights=None):
        super().step(x, output, control, step, key._replace(seed=1), weights)


class GivesNan(ReferenceBackend):
    def fold(self, fold, finish):
        fold.mean.fill_(torch.nan)


class Crashes(ReferenceBackend):
    def accumulate(self, moments, x, control):
        raise OSError("no compiler")


@pytest.fixture
def install(monkeypatch):
    """Puts stand-ins behind the GPU backends' names, and moves their self-check to the CPU."""

    def install(**backends):
        for name, backend in backends.items():
            monkeypatch.setitem(registry._LOADERS, name, lambda device, backend=backend: backend())

    monkeypatch.setattr(registry, "parity_error", lambda backend, _: selfcheck.parity_error(backend, CPU))
    registry._checked.cache_clear()
    yield install
    registry._checked.cache_clear()


@pytest.fixture
def no_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "diffgraph_fast.kernels.triton.backend", raising=False)


def test_triton_comes_first_and_is_checked_once(install):
    install(triton=Sound, cuda=Crashes)
    first = registry.get_backend("auto", GPU)
    assert isinstance(first, Sound) and registry.get_backend("triton", GPU) is first


@pytest.mark.parametrize("faulty", [OtherNoise, GivesNan, Crashes])
def test_a_failed_self_check_warns_under_auto_and_raises_by_name(install, faulty):
    install(triton=faulty, cuda=Sound)
    with pytest.warns(RuntimeWarning, match="triton backend cannot run: its self-check"):
        assert isinstance(registry.get_backend("auto", GPU), Sound)
    with pytest.raises(BackendUnavailableError, match="self-check"):
        registry.get_backend("triton", GPU)


def test_a_failed_self_check_is_not_run_again(install):
    made = []
    install(triton=lambda: made.append(1) or Crashes())
    for _ in range(2):
        with pytest.raises(BackendUnavailableError, match="no compiler"):
            registry.get_backend("triton", GPU)
    assert made == [1]


def test_cuda_serves_quietly_where_triton_is_missing(install, no_triton):
    install(cuda=Sound)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert isinstance(registry.get_backend("auto", GPU), Sound)


def test_rocm_never_gets_the_cuda_library(install, no_triton, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    with pytest.warns(RuntimeWarning, match="slow path.*Triton does not import.*built for ROCm"):
        assert registry.get_backend("auto", GPU).name == "reference"


@pytest.mark.parametrize(
    ("name", "reason"), [("triton", "TRITON_INTERPRET|not import"), ("cuda", "NVIDIA GPU")]
)
def test_a_gpu_backend_refuses_cpu_tensors(name, reason):
    with pytest.raises(BackendUnavailableError, match=reason):
        registry.get_backend(name, CPU)


def test_work_on_the_cpu_never_imports_triton():
    script = (
        "import sys, torch, diffgraph_fast as dg\n"
        "dg.hessian_at(lambda x, t: x, torch.zeros(1, 2), 1)\n"
        "assert 'triton' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
