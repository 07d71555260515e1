"""Compiles all that the Triton launcher asks for over a sweep of inputs, and prints a JSON report.

The real launcher and Triton's own argument binding run, with a stand-in for the driver. The tensors are on
the meta device, so reading a value on the host, which would synchronise a GPU, raises.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas

from diffgraph_fast.kernels.builder import Builder
from diffgraph_fast.kernels.finish import finished
from diffgraph_fast.kernels.interface import MOST_SLOTS, Fold, Moments, NoiseKey, Step, Tweedie
from diffgraph_fast.kernels.program import Combine
from diffgraph_fast.kernels.triton.backend import TritonBackend

META = torch.device("meta")
SHAPES = [(1, 1, 1), (1, 2**20, 20), (4096, 256, 16), (70000, 2, 97), (3, 37, 257), (4096, 256, 3072)]
KEYS = [NoiseKey(0, 0, 1), NoiseKey(2**64 - 1, 2**16 - 1, 2**16 - 1, 2**32 - 1, 2**31)]


class AbsentDriver:
    def __init__(self, name):
        amd = name.startswith("gfx")
        self.target = GPUTarget("hip", name, 64) if amd else GPUTarget("cuda", int(name[3:]), 32)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.target.arch

    def get_current_stream(self, device):
        return 0


class CompileOnly:
    """Takes a kernel's place in a launch."""

    def __init__(self, kernel, binaries):
        self.kernel, self.binaries = kernel, binaries

    def __getitem__(self, grid):
        def compile_only(*arguments, **options):
            assert len(grid) == 1 and 0 < grid[0] < 2**31
            binary = self.kernel.warmup(*arguments, grid=grid, **options)
            self.binaries[binary.hash] = binary

        return compile_only


class CompilingBackend(TritonBackend):
    def __init__(self, target):
        self.binaries, self.target = {}, target

    def loads_bfloat16(self, device):
        return self.target != "sm_75"

    def launch(self, kernel, *arguments, **options):
        super().launch(CompileOnly(kernel, self.binaries), *arguments, **options)


def energy_program(dim):
    builder, arrays = (
        Builder(dim, 1),
        (torch.zeros(16), torch.zeros(10 * dim), torch.zeros(2 * dim + 2).int()),
    )
    slope = builder.pairwise(builder.input, 4, 2.0, lambda variant: arrays)
    return builder.finished(builder.combine(Combine.ADD, builder.input, slope))


def sweep(backend):
    for (anchors, rows, dim), key in itertools.product(SHAPES, KEYS):
        fused, x = backend.fused_model(META), torch.empty(anchors, rows, dim, device=META)
        fused.add(energy_program(dim), [0])
        fused.run(x, x, x[:, 0], [Step(1, 0, 1)] * 3, [0, 0], key)
        fused.run(x, None, x[:, 0], [Step(1, 0, 0)] * 2, [0], key, displaced=True)
    for (anchors, draws, dim), slots in itertools.product(SHAPES, (1, 17, MOST_SLOTS)):
        design, priors = torch.empty(anchors, dim, draws, device=META), torch.empty(dim, slots, device=META)
        backend.regress(design, design, priors.int(), priors)
        backend.listed_products(design, design, torch.empty(slots * dim, 2, dtype=torch.int32, device=META))
    for (anchors, rows, dim), control in itertools.product(SHAPES, ["none", "diagonal", "regression"]):
        x = torch.empty(anchors, rows, dim, device=META)
        noise_sum = None if control == "none" else torch.empty_like(x)
        backend.step(x, None, noise_sum, Step(1, 0, 0), KEYS[0])
        for dtype, key in itertools.product([torch.float32, torch.half, torch.bfloat16, torch.double], KEYS):
            wide = torch.empty(anchors * rows, 2 * dim, dtype=dtype, device=META)
            for output in (wide[:, :dim], wide[:, 1::2]):
                backend.step(x, output, noise_sum, Step(0.9, 0.1, 0.2, 0.3), key, x[:, 0].contiguous())
        moments, fold = Moments.zeros(anchors, dim, control, META), Fold.zeros((dim, dim), META)
        for _ in range(2):
            backend.accumulate(moments, x, noise_sum)
        moments.count = 2**31
        for _ in range(2):
            backend.fold(fold, finished(moments, Tweedie(2.0, 0.0, 1.0)))
        if control != "regression":
            pairs = torch.empty(3 * dim, 2, dtype=torch.int32, device=META)
            backend.accumulate(Moments.zeros(anchors, dim, control, META, pairs), x, noise_sum)


def spills(binary):
    if "amdgcn" in binary.asm:
        return int(re.search(r"\.vgpr_spill_count:\s+(\d+)", binary.asm["amdgcn"])[1])
    architecture = re.search(r"\.target (\w+)", binary.asm["ptx"])[1]
    assembler = get_ptxas(binary.metadata.target.arch).path
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "kernel.ptx").write_text(binary.asm["ptx"])
        command = [assembler, "-v", f"--gpu-name={architecture}", "kernel.ptx"]
        log = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True).stderr
    return sum(map(int, re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log).groups()))


def describe(binary):
    assembly = binary.asm["ptx" if "ptx" in binary.asm else "amdgcn"]
    return {
        "name": binary.name,
        "shared": binary.metadata.shared,
        "spills": spills(binary),
        "instructions": sorted(set(re.findall(r"^\s+(?:@!?%p\d+\s+)?([a-z][\w.]+)", assembly, re.MULTILINE))),
    }


if __name__ == "__main__":
    report = {}
    for target in sys.argv[1:]:
        triton.runtime.driver.set_active(AbsentDriver(target))
        backend = CompilingBackend(target)
        sweep(backend)
        report[target] = [describe(binary) for binary in backend.binaries.values()]
    print(json.dumps(report))
