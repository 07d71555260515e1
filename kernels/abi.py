"""The structs of ``csrc/shared/api.h`` for ctypes, and loading of the native libraries."""

import ctypes
import math
import sys
from ctypes import Structure, c_double, c_float, c_int32, c_int64, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import interface

ABI_VERSION = 6
OPERAND = np.dtype([("row", np.int32), ("step", np.int32), ("scale", np.float32), ("shift", np.float32)])
_CONTROLS = {"none": 0, "diagonal": 1, "regression": 2}


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Step(Structure):
    _fields_ = _fields((c_float, "a b c d"))


class NoiseKey(Structure):
    _fields_ = _fields((c_uint64, "seed"), (c_uint32, "level step first_anchor first_trajectory"))


class Chunk(Structure):
    _fields_ = _fields((c_void_p, "x control"), (c_int64, "anchors trajectories dim"))


class Moments(Structure):
    _fields_ = _fields(
        (c_void_p, "mean xx ll xl gap pairs"), (c_int64, "anchors dim n_pairs count"), (c_int32, "control")
    )


class Finish(Structure):
    _fields_ = _fields((c_void_p, "xx terms"), (c_int64, "anchors dim"), (c_double, "scale own_share"))


class Fold(Structure):
    _fields_ = _fields((c_void_p, "mean mean_abs m2_abs floor"), (c_int64, "count"))


class Op(Structure):
    _fields_ = _fields(
        (c_int32, "kind function target scratch inputs outputs cells group taps"),
        (c_float, "constant"),
        (c_void_p, "source weight bias index"),
    )


class Program(Structure):
    _fields_ = _fields((ctypes.POINTER(Op), "ops"), (c_int32, "n_ops rows"))


def address(tensor: Tensor | None, dtype: torch.dtype, *shape: int) -> c_void_p:
    """The address of a tensor's data, or null. Native code trusts it, so every pointer is checked here.

    It must be contiguous and of this type, with as many elements as `shape` has, if that is given.
    """
    if tensor is None:
        return c_void_p()
    if tensor.dtype != dtype or tensor.layout != torch.strided:
        raise TypeError(f"a native kernel needs dense {dtype} here, not {tensor.layout} {tensor.dtype}")
    if not tensor.is_contiguous():
        raise ValueError(f"a native kernel needs contiguous memory, not strides {tensor.stride()}")
    if shape and tensor.numel() != math.prod(shape):
        raise ValueError(f"a native kernel needs the shape {shape} here, not {tuple(tensor.shape)}")
    return c_void_p(tensor.data_ptr())


def chunk_of(x: Tensor, control: Tensor | None) -> Chunk:
    return Chunk(address(x, torch.float32), address(control, torch.float32, *x.shape), *x.shape)


def moments_of(moments: interface.Moments) -> Moments:
    anchors, _, dim = moments.mean.shape
    n_pairs = 0 if moments.pairs is None else len(moments.pairs)
    entries, control = (anchors, n_pairs or dim * dim), moments.control
    # The arrays that this control does not use are empty.
    sums = (
        moments.xx,
        moments.ll if control != "none" else None,
        moments.xl if control == "regression" else None,
    )
    return Moments(
        address(moments.mean, torch.float64),
        *(address(each, torch.float64, *entries) for each in sums),
        address(moments.gap if control == "diagonal" else None, torch.float64, anchors, dim),
        address(moments.pairs, torch.int32, n_pairs, 2),
        anchors,
        dim,
        n_pairs,
        moments.count,
        _CONTROLS[moments.control],
    )


def finish_of(finish: interface.Finish) -> Finish:
    anchors, dim = finish.xx.shape[:2]
    xx, terms = (
        address(finish.xx, torch.float64, anchors, dim, dim),
        address(finish.terms, torch.float64, anchors, 4, dim),
    )
    return Finish(xx, terms, anchors, dim, finish.scale, finish.own_share)


def fold_of(fold: interface.Fold, dim: int) -> Fold:
    arrays = (fold.mean, fold.mean_abs, fold.m2_abs, fold.floor)
    return Fold(*(address(array, torch.float64, dim, dim) for array in arrays), fold.count)


def library_path(name: str) -> Path:
    return Path(__file__).with_name(f"libdiffgraph_{name}{'.dll' if sys.platform == 'win32' else '.so'}")


def load_library(path: Path, compiler: str) -> ctypes.CDLL:
    """Load a native library, which `compiler` builds during the install."""
    if not path.exists():
        raise interface.BackendUnavailableError(
            f"{path.name} was not built: install {compiler}, then reinstall diffgraph-fast"
        )
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise interface.BackendUnavailableError(f"{path.name} does not load: {error}") from error
    if library.dg_abi_version() != ABI_VERSION:
        raise interface.BackendUnavailableError(
            f"{path.name} is from another version: reinstall diffgraph-fast"
        )
    return library
