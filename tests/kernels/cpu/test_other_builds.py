"""Every kernel, and every traced operator against PyTorch: under the sanitizers, and on emulated ARM."""

import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
import torch

from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.cpu_model import operands_of
from tests.engine import test_tracing, test_tracing_images
from tests.engine.test_fusion import random_model
from tests.kernels.cpu.builds import exercise_program
from tests.kernels.cpu.test_parity import randn

ARM_COMPILER = "aarch64-linux-gnu-g++"


def recorded(program, x, expected):
    """The arrays that ``replay.h`` reads."""
    yield from (np.int32([len(program.layers), program.rows, x.shape[1]]), x, expected)
    for layer in program.layers:
        operands = operands_of(layer)[0]
        sizes = [len(operands), layer.outputs, layer.cells, layer.group, layer.taps]
        weight, bias, index = (None,) * 3 if layer.arrays is None else layer.arrays(0)
        shape = [] if layer.weight is None else layer.weight.shape[-2:]
        yield np.int32([layer.kind, layer.function, layer.target, program.scratch, *sizes, *shape])
        yield from (
            np.float32([layer.constant]),
            operands,
            weight if layer.weight is None else layer.weight,
            bias,
            index,
        )


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    forwards = [(forward, 12) for forward in test_tracing.FORWARDS.values()]
    forwards += [
        (flat, test_tracing_images.DIM)
        for flat in map(test_tracing_images.flat, test_tracing_images.FORWARDS.values())
    ]
    forwards.append((partial(random_model("both", 37), t=torch.full((3,), 9)), 37))
    path = tmp_path_factory.mktemp("cases") / "cases.bin"
    with torch.no_grad(), path.open("wb") as file:
        for forward, dim in forwards:
            x = randn(3, dim, seed=5)
            for array in recorded(traced(forward, randn(3, dim)), x, forward(x.clone())):
                data = b"" if array is None else np.asarray(array).tobytes()
                file.write(np.int64(len(data)).tobytes() + data)
    return path, len(forwards)


def assert_all_is_right(command, cases):
    result = subprocess.run([*command, cases[0]], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    philox = "d16cfe09 94fdcceb 5001e420 24126ea1"
    assert result.stdout.splitlines() == [philox, "all widths agree", f"{cases[1]} programs are right"]


@pytest.mark.skipif(shutil.which("g++") is None, reason="g++ is not installed")
def test_every_vector_width_is_clean_under_asan_and_ubsan(tmp_path, cases):
    flags = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    assert_all_is_right([exercise_program("g++", flags, (1, 8, 16), tmp_path)], cases)


@pytest.mark.skipif(
    not all(map(shutil.which, (ARM_COMPILER, "qemu-aarch64"))),
    reason="needs g++-aarch64-linux-gnu and qemu-user",
)
def test_the_arm_build_uses_neon_and_is_right(tmp_path, cases):
    assert_all_is_right(
        ["qemu-aarch64", exercise_program(ARM_COMPILER, ["-O3", "-static"], (1, 4, 4), tmp_path)], cases
    )
    listing = subprocess.run(
        ["aarch64-linux-gnu-objdump", "-dC", tmp_path / "avx2.o"], capture_output=True, text=True
    )
    products = [
        function
        for function in listing.stdout.split("\n\n")
        if "multiply_runs" in function.partition("\n")[0]
    ]
    assert products and all("fmla\tv" in function and "fmul" not in function for function in products)
