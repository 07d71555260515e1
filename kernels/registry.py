"""Finds the backend for a name and a device."""

import functools
import warnings

import torch

from .cpu import CpuBackend
from .cuda import CudaBackend
from .interface import Backend, BackendUnavailableError
from .reference import ReferenceBackend
from .selfcheck import TOLERANCE, parity_error

BACKENDS = ("reference", "cpu", "triton", "cuda")
_PREFERENCE = {"cpu": ("cpu",), "cuda": ("triton", "cuda")}


class SelfCheckError(BackendUnavailableError):
    """A backend is installed, but crashes or disagrees with the reference on this device."""


def _load_cpu(device: torch.device) -> Backend:
    if device.type != "cpu":
        raise BackendUnavailableError(f"it needs CPU tensors, and these are on {device}")
    return CpuBackend()


def _load_triton(device: torch.device) -> Backend:
    try:
        from .triton.backend import INTERPRETED, TritonBackend
    except Exception as error:  # a broken install raises more than ImportError
        raise BackendUnavailableError(f"Triton does not import ({type(error).__name__}: {error})") from error
    if device.type != "cuda" and not (INTERPRETED and device.type == "cpu"):
        raise BackendUnavailableError(
            f"it needs GPU tensors, and these are on {device} "
            "(start Python with TRITON_INTERPRET=1 to interpret the kernels on a CPU)"
        )
    return TritonBackend()


def _load_cuda(device: torch.device) -> Backend:
    if device.type != "cuda":
        raise BackendUnavailableError(f"it needs tensors on an NVIDIA GPU, and these are on {device}")
    # ROCm builds of torch also call their devices "cuda".
    if torch.version.hip is not None:
        raise BackendUnavailableError("it needs an NVIDIA GPU, and this torch is built for ROCm")
    return CudaBackend()


_LOADERS = {"cpu": _load_cpu, "triton": _load_triton, "cuda": _load_cuda}


@functools.cache
def _checked(name: str, device: torch.device) -> Backend | str:
    """The backend, or how it failed: a cache would forget an exception."""
    backend = _LOADERS[name](device)
    try:
        error = parity_error(backend, device)
    except Exception as failure:  # compilers and drivers raise types of their own
        return f"its self-check raised {type(failure).__name__}: {failure}"
    return backend if error <= TOLERANCE else f"its self-check differs from the reference by {error:.2g}"


def get_backend(name: str, device: torch.device) -> Backend:
    """The backend called `name`, or for ``"auto"`` the fastest that works on `device`."""
    if name == "reference":
        return ReferenceBackend()
    if name in BACKENDS:
        try:
            if isinstance(checked := _checked(name, device), str):
                raise SelfCheckError(checked)
            return checked
        except BackendUnavailableError as error:
            raise type(error)(f"the {name} backend cannot run: {error}") from error
    if name != "auto":
        raise ValueError(f"backend must be 'auto' or one of {BACKENDS}, not {name!r}")
    reasons = []
    for candidate in _PREFERENCE.get(device.type, ()):
        try:
            return get_backend(candidate, device)
        except BackendUnavailableError as error:
            if isinstance(error, SelfCheckError):
                warnings.warn(f"{error}; trying the next backend", RuntimeWarning, stacklevel=2)
            reasons.append(str(error))
    why = "; ".join(reasons) or f"there are no kernels for {device.type} devices"
    warnings.warn(f"diffgraph_fast is on the slow path, plain PyTorch ({why})", RuntimeWarning, stacklevel=2)
    return ReferenceBackend()
