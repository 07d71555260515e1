"""``diffgraph-fast doctor``: versions, and each backend's presence, parity and speed."""

import importlib
import platform
import statistics
import warnings

import torch

from .. import __version__
from ..kernels.abi import library_path
from ..kernels.interface import Backend, BackendUnavailableError, Moments, NoiseKey, Step
from ..kernels.registry import BACKENDS, SelfCheckError, get_backend
from ..kernels.selfcheck import TOLERANCE, parity_error
from .whole_calls import clock, print_table

_TRAJECTORIES, _DIM = 256, 20
# The batch grows until a call is long enough to time, or as large as the engine's are on a GPU.
_ANCHORS = (1, 8, 64, 512, 4096)
_ENOUGH_SECONDS = 0.01


def run(report: bool = False) -> int:
    """Print the report. The exit status is 1 if a backend that is installed fails, else 0."""
    if report:
        print("```text")
    for label, value in _versions():
        print(f"{label:<16}{value}")
    healthy = [_report(device) for device in _devices()]
    print(
        f"\nParity is the relative difference from the reference on a small case; the limit is {TOLERANCE:g}."
        f"\nSpeed is for one step and the moments at D = {_DIM}, without a model."
    )
    if report:
        print("```\n")
        healthy.append(print_table(_devices()))
    return 0 if all(healthy) else 1


def _versions() -> list[tuple[str, str]]:
    if torch.version.hip:
        build = f"ROCm {torch.version.hip}"
    else:
        build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "no GPU support"
    return [
        ("diffgraph-fast", __version__),
        ("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        ("torch", f"{torch.__version__} ({build})"),
        ("triton", _installed("triton")),
        ("numpy", _installed("numpy")),
        ("C++ library", _built("cpu", "a C++17 compiler")),
        ("CUDA library", _built("cuda", "nvcc")),
        ("GPUs", str(len(_devices()) - 1 or "none that torch can use")),
    ]


def _installed(module: str) -> str:
    """The module's own version, since Triton is published under several names."""
    try:
        return str(importlib.import_module(module).__version__)
    except Exception as error:  # a broken install raises more than ImportError
        return f"does not import ({error})"


def _built(library: str, compiler: str) -> str:
    return "built" if library_path(library).exists() else f"not built (the install needs {compiler})"


def _devices() -> list[torch.device]:
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cpu"), *(torch.device("cuda", index) for index in range(gpus))]


def _report(device: torch.device) -> bool:
    gpu = device.type == "cuda"
    print(
        f"\n{device} ({torch.cuda.get_device_name(device) if gpu else f'threads: {torch.get_num_threads()}'})"
    )
    healthy = True
    for name in BACKENDS:
        try:
            backend = get_backend(name, device)
            parity = "-" if name == "reference" else f"{parity_error(backend, device):.1e}"
            status = f"ok  parity {parity:<9}{_rows_per_second(backend, device):>14,.0f} rows/s"
        except BackendUnavailableError as error:
            failed = isinstance(error, SelfCheckError)
            healthy = healthy and not failed
            status = f"{'FAILED' if failed else 'unavailable'}: {error.__cause__ or error}"
        except Exception as error:  # the report must go on, whatever a driver raises
            healthy, status = False, f"FAILED: {type(error).__name__}: {error}"
        print(f"  {name:<11}{status}", flush=True)
    # The lines above have already given the reasons that these warnings would repeat.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        print(f"  auto picks {get_backend('auto', device).name}")
    return healthy


def _rows_per_second(backend: Backend, device: torch.device) -> float:
    for anchors in _ANCHORS:
        seconds = statistics.median(_seconds(backend, device, anchors) for _ in range(3))
        if seconds > _ENOUGH_SECONDS:
            break
    return anchors * _TRAJECTORIES / seconds


def _seconds(backend: Backend, device: torch.device, anchors: int) -> float:
    x, control, output = torch.zeros(3, anchors, _TRAJECTORIES, _DIM, dtype=torch.float32, device=device)
    moments = Moments.zeros(anchors, _DIM, "regression", device)
    start = clock(device)
    backend.step(x, output.flatten(0, 1), control, Step(0.9, 0.1, 0.2, 0.2), NoiseKey(0, 0, 0))
    backend.accumulate(moments, x, control)
    return clock(device) - start
