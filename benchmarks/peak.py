"""The processor's peak rate, on torch's number of threads and in the instruction set that the kernels use."""

import ctypes
import functools
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from diffgraph_fast.kernels.cpu import CpuBackend

_FLAGS = {
    "portable": ["-DLANES=4"],
    "avx2": ["-DLANES=8", "-mavx2", "-mfma"],
    "avx512": ["-DLANES=16", "-mavx512f"],
}


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        built, flags = Path(folder, "peak.so"), _FLAGS[CpuBackend().instruction_set]
        source = Path(__file__).with_suffix(".cpp")
        subprocess.run(
            ["c++", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", *flags, source, "-o", built], check=True
        )
        library = ctypes.CDLL(str(built))
    library.multiply_adds.restype = ctypes.c_double
    return library


def peak_flops(rounds: int = 50_000_000) -> float:
    """Floating-point operations a second, over about a tenth of a second."""
    library, threads = _library(), torch.get_num_threads()

    def rate(_: int) -> float:
        start = time.perf_counter()
        done = library.multiply_adds(ctypes.c_long(rounds), (ctypes.c_float * 2)(0.0, 1.0))
        return float(done / (time.perf_counter() - start))

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(rate, range(threads)))
