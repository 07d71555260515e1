"""The CUDA backend, for NVIDIA GPUs where Triton is missing. Its structs mirror ``csrc/cuda/jobs.h``."""

from ctypes import Structure, byref, c_char_p, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from . import abi
from .interface import Finish, Fold, NoiseKey, Step
from .tiled import OUTPUT_TYPES, Factor, Part, Slices, TiledBackend


class Queue(Structure):
    _fields_ = (("stream", c_void_p), ("device", c_int32))


class _StepJob(Structure):
    _fields_ = (
        ("chunk", abi.Chunk),
        ("key", abi.NoiseKey),
        ("step", abi.Step),
        ("weights", c_void_p),
        ("output", c_void_p),
        ("row_stride", c_int64),
        ("column_stride", c_int64),
        ("output_type", c_int32),
        ("step_on_device", c_void_p),
    )


class _Slicing(Structure):
    _fields_ = tuple((name, c_int64) for name in ("anchors", "rows", "dim", "slices", "slice_rows"))


class _SumsJob(Structure):
    _fields_ = (("slicing", _Slicing), ("values", c_void_p), ("sums", c_void_p))


class _Factor(Structure):
    _fields_ = (("values", c_void_p), ("mean", c_void_p), ("delta", c_void_p))


class _ProductsJob(Structure):
    _fields_ = (
        ("slicing", _Slicing),
        ("left", _Factor),
        ("right", _Factor),
        ("target", c_void_p),
        ("earlier", c_int64),
        ("part", c_int32),
        ("tile", c_int32),
    )


class _PairsJob(Structure):
    _fields_ = (
        ("slicing", _Slicing),
        ("factor", _Factor),
        ("pairs", c_void_p),
        ("target", c_void_p),
        ("n_pairs", c_int64),
        ("earlier", c_int64),
    )


class _FoldJob(Structure):
    _fields_ = (("finish", abi.Finish), ("fold", abi.Fold), ("lanes", c_int32))


def _factor_of(factor: Factor) -> _Factor:
    anchors, _, dim = factor.rows.shape
    means = (abi.address(mean, torch.float64, anchors, dim) for mean in (factor.mean, factor.delta))
    return _Factor(abi.address(factor.rows, torch.float32), *means)


class CudaBackend(TiledBackend):
    name = "cuda"

    def __init__(self, path: Path | None = None) -> None:
        self.library = abi.load_library(path or abi.library_path("cuda"), "the CUDA toolkit (nvcc)")
        self.library.dg_cuda_error_text.restype = c_char_p

    def queue(self, device: torch.device) -> Queue:
        return Queue(torch.cuda.current_stream(device).cuda_stream, device.index)

    def _launch(self, function: str, job: Structure, target: Tensor) -> None:
        # The library makes the target's device current, and this puts back the one that was.
        with torch.cuda.device_of(target):
            error = getattr(self.library, function)(byref(self.queue(target.device)), byref(job))
        if error:
            text = self.library.dg_cuda_error_text(error).decode()
            raise RuntimeError(f"{function} failed on {target.device} with CUDA error {error}: {text}")

    def launch_step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None,
    ) -> None:
        job = _StepJob(
            abi.chunk_of(x, control),
            abi.NoiseKey(*key),
            weights=abi.address(weights, torch.float32, len(x), x.shape[2]),
        )
        if isinstance(step, Tensor):
            job.step_on_device = abi.address(step, torch.float32)
        else:
            job.step = abi.Step(*step)
        if output is not None:
            job.output, job.output_type = output.data_ptr(), OUTPUT_TYPES.index(output.dtype)
            job.row_stride, job.column_stride = output.stride()
        self._launch("dg_cuda_step", job, x)

    def launch_sums(self, sums: Tensor, rows: Tensor, slices: Slices) -> None:
        job = _SumsJob(
            _Slicing(*rows.shape, *slices), abi.address(rows, torch.float32), abi.address(sums, torch.float64)
        )
        self._launch("dg_cuda_sums", job, sums)

    def launch_products(
        self, target: Tensor, left: Factor, right: Factor, part: Part, earlier: int, slices: Slices, tile: int
    ) -> None:
        factors = (_factor_of(factor) for factor in (left, right))
        slicing = _Slicing(*left.rows.shape, *slices)
        job = _ProductsJob(slicing, *factors, abi.address(target, torch.float64), earlier, part, tile)
        self._launch("dg_cuda_products", job, target)

    def launch_pairs(
        self, target: Tensor, factor: Factor, pairs: Tensor, earlier: int, slices: Slices
    ) -> None:
        slicing, columns = _Slicing(*factor.rows.shape, *slices), _factor_of(factor)
        job = _PairsJob(
            slicing,
            columns,
            abi.address(pairs, torch.int32),
            abi.address(target, torch.float64),
            len(pairs),
            earlier,
        )
        self._launch("dg_cuda_pairs", job, target)

    def launch_fold(self, fold: Fold, finish: Finish, lanes: int) -> None:
        self._launch(
            "dg_cuda_fold",
            _FoldJob(abi.finish_of(finish), abi.fold_of(fold, finish.xx.shape[1]), lanes),
            fold.mean,
        )
