"""The C++ backend: vectorised, and threaded on torch's own pool."""

import ctypes
import functools
from collections.abc import Sequence
from ctypes import byref, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from . import abi
from .interface import Backend, BackendUnavailableError, Finish, Fold, Moments, NoiseKey, Step
from .program import Kind, Layer, Program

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

    def call(self, function: str, *arguments: object) -> None:
        cpu = _Cpu(torch_thread_pool(), torch.get_num_threads(), INSTRUCTION_SETS.index(self.instruction_set))
        if getattr(self.library, function)(byref(cpu), *arguments):
            raise MemoryError(f"{function} could not allocate its workspace")

    def step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        if output is not None:
            output = output.float().contiguous()
        chunk = abi.chunk_of(x, control)
        self.call(
            "dg_step",
            byref(chunk),
            abi.address(output),
            abi.address(weights),
            byref(abi.Step(*step)),
            byref(abi.NoiseKey(*key)),
        )

    def accumulate(self, moments: Moments, x: Tensor, control: Tensor | None) -> None:
        self.call("dg_accumulate", byref(abi.chunk_of(x, control)), byref(abi.moments_of(moments)))
        moments.count += x.shape[1]

    def fold(self, fold: Fold, finish: Finish) -> None:
        self.call("dg_fold", byref(abi.finish_of(finish)), byref(abi.fold_of(fold)))
        fold.count += len(finish.xx)

    def row_products(self, left: Tensor, right: Tensor) -> Tensor:
        """``left @ right.mT`` for contiguous float32 arrays, (B, m, n) and (B, k, n)."""
        out = left.new_empty(*left.shape[:2], right.shape[1])
        sizes = map(c_int64, (*out.shape, left.shape[2]))
        self.call("dg_row_products", abi.address(left), abi.address(right), abi.address(out), *sizes)
        return out


class FusedModel:
    """Runs whole trajectories of a model that has been given a program for each level that they visit."""

    def __init__(self, backend: CpuBackend) -> None:
        self._backend = backend
        self._programs: dict[int, abi.Program] = {}
        self._arrays: list[object] = []
        # By a layer's number: its matrix at the last level, as it was and packed.
        self._matrices: dict[int, tuple[Tensor, Tensor]] = {}

    def add(self, level: int, program: Program) -> None:
        ops = (abi.Op * len(program.layers))(*(self._op(*numbered) for numbered in enumerate(program.layers)))
        self._programs[level] = abi.Program(ops, len(ops), program.rows)

    def run(
        self,
        x: Tensor,
        control: Tensor | None,
        points: Tensor,
        steps: Sequence[Step],
        model_levels: Sequence[int],
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        """Fill `x` and `control`, (A, S, D), from `points`, (A, D). The first step calls no model.

        `x` leaves out the points' own share: the product of every step's a, times the point. `weights` are
        the control's at each step, (steps, A, D).
        """
        programs = (abi.Program * len(steps))(
            abi.Program(), *(self._programs[level] for level in model_levels)
        )
        table = (abi.Step * len(steps))(*(abi.Step(*step) for step in steps))
        self._backend.call(
            "dg_trajectories",
            byref(abi.chunk_of(x, control)),
            abi.address(points),
            abi.address(weights),
            table,
            programs,
            c_int64(len(steps)),
            byref(abi.NoiseKey(*key)),
        )

    def _op(self, number: int, layer: Layer) -> abi.Op:
        weight, bias, indices = (
            None
            if tensor is None
            else tensor.to(torch.float32 if tensor.is_floating_point() else torch.int32)
            for tensor in (layer.weight, layer.bias, layer.indices)
        )
        if layer.kind is Kind.LINEAR and weight is not None:
            weight = self._packed(number, weight)
        arrays = [None if tensor is None else tensor.contiguous() for tensor in (weight, bias, indices)]
        operands = layer.operands()
        self._arrays += [operands, *arrays]
        sizes = (layer.target, len(operands), layer.outputs, layer.group)
        return abi.Op(
            layer.kind,
            layer.function,
            *sizes,
            layer.constant,
            operands.ctypes.data,
            *map(abi.address, arrays),
        )

    def _packed(self, number: int, weight: Tensor) -> Tensor:
        """Levels share a matrix if it is the same, whether it is a parameter or was computed."""
        if number not in self._matrices or not torch.equal(self._matrices[number][0], weight):
            plain = weight.clone(memory_format=torch.contiguous_format)
            self._matrices[number] = plain, torch.empty_like(plain)
            self._backend.call(
                "dg_pack_linear",
                abi.address(plain),
                *map(c_int64, plain.shape),
                abi.address(self._matrices[number][1]),
            )
        return self._matrices[number][1]
