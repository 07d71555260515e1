"""The C++ backend: vectorised, and threaded on torch's own pool."""

import ctypes
import functools
from ctypes import byref, c_float, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor, float32, int32

from . import abi
from .cpu_model import CpuModel
from .interface import Backend, BackendUnavailableError, Finish, Fold, FusedModel, Moments, NoiseKey, Step
from .symmetry import FAR_APART, MOST_ASYMMETRY

INSTRUCTION_SETS = ("portable", "avx2", "avx512")


class _Cpu(ctypes.Structure):
    _fields_ = (("parallel", c_void_p), ("threads", c_int32), ("instruction_set", c_int32))


@functools.cache
def torch_thread_pool() -> int | None:
    """The address of ``GOMP_parallel`` in the OpenMP runtime that torch loaded, if it has one."""
    for path in Path(torch.__file__).with_name("lib").glob("libtorch_cpu.*"):
        try:
            return ctypes.cast(ctypes.CDLL(str(path)).GOMP_parallel, c_void_p).value
        except (OSError, AttributeError):
            continue
    return None


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self.library = abi.load_library(abi.library_path("cpu"), "a C++17 compiler")
        supported = INSTRUCTION_SETS[: self.library.dg_instruction_set() + 1]
        self.instruction_set = instruction_set or supported[-1]
        if self.instruction_set not in supported:
            raise BackendUnavailableError(f"this processor or build has no {self.instruction_set}")

    def _cpu(self) -> _Cpu:
        return _Cpu(
            torch_thread_pool(), torch.get_num_threads(), INSTRUCTION_SETS.index(self.instruction_set)
        )

    def call(self, function: str, *arguments: object) -> None:
        if getattr(self.library, function)(byref(self._cpu()), *arguments):
            raise MemoryError(f"{function} could not allocate its workspace")

    def fused_model(self, device: torch.device) -> FusedModel:
        return CpuModel(self.call, self.library.dg_panel(byref(self._cpu())))

    def step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        if output is not None:
            output = output.float().contiguous()
        chunk = abi.chunk_of(x, control)
        self.call(
            "dg_step",
            byref(chunk),
            abi.address(output, float32, *x.shape),
            abi.address(weights, float32, len(x), x.shape[2]),
            byref(abi.Step(*(step.tolist() if isinstance(step, Tensor) else step))),
            byref(abi.NoiseKey(*key)),
        )

    def accumulate(self, moments: Moments, x: Tensor, control: Tensor | None) -> None:
        self.call("dg_accumulate", byref(abi.chunk_of(x, control)), byref(abi.moments_of(moments)))
        moments.count += x.shape[1]

    def fold(self, fold: Fold, finish: Finish) -> None:
        self.call("dg_fold", byref(abi.finish_of(finish)), byref(abi.fold_of(fold, finish.xx.shape[1])))
        fold.count += len(finish.xx)

    def regress(
        self, design: Tensor, responses: Tensor, partners: Tensor, priors: Tensor
    ) -> tuple[Tensor, Tensor]:
        slopes, residuals = design.new_empty(len(design), *partners.shape), torch.empty_like(responses)
        slots = design.shape[1], partners.shape[1]
        arrays = (
            *(abi.address(rows, float32, *design.shape) for rows in (design, responses)),
            abi.address(partners, int32, *slots),
            abi.address(priors, float32, *slots),
            *(abi.address(result, float32) for result in (slopes, residuals)),
        )
        self.call("dg_regress", *arrays, *map(c_int64, (*design.shape, partners.shape[1])))
        return slopes, residuals

    def listed_products(self, left: Tensor, right: Tensor, pairs: Tensor) -> Tensor:
        out = left.new_empty(len(left), len(pairs))
        arrays = (
            *(abi.address(rows, float32, *left.shape) for rows in (left, right)),
            abi.address(pairs, int32, len(pairs), 2),
            abi.address(out, float32),
        )
        self.call("dg_listed_products", *arrays, *map(c_int64, (*left.shape, len(pairs))))
        return out

    def symmetrised(self, matrices: Tensor, variances: Tensor) -> Tensor:
        out, (anchors, dim) = matrices.new_empty(matrices.shape, dtype=torch.float64), variances.shape
        arrays = abi.address(matrices, float32, anchors, dim, dim), abi.address(variances, float32)
        limits = c_float(MOST_ASYMMETRY), c_float(FAR_APART)
        self.call(
            "dg_symmetrise", *arrays, abi.address(out, torch.float64), c_int64(anchors), c_int64(dim), *limits
        )
        return out

    def row_products(self, left: Tensor, right: Tensor) -> Tensor:
        """``left @ right.mT`` for contiguous float32 arrays, (B, m, n) and (B, k, n)."""
        out = left.new_empty(*left.shape[:2], right.shape[1])
        sizes = map(c_int64, (*out.shape, left.shape[2]))
        other = abi.address(right, float32, len(left), right.shape[1], left.shape[2])
        self.call("dg_row_products", abi.address(left, float32), other, abi.address(out, float32), *sizes)
        return out
