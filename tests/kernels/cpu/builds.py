"""Builds of the CPU kernels that the install does not make."""

import os
import subprocess
from pathlib import Path

from filelock import FileLock

HERE = Path(__file__).parent
SOURCES = HERE.parents[2] / "csrc" / "cpu"
FLAGS = ["-std=c++17", "-pthread", "-Wall", "-Wno-psabi", "-fno-math-errno", "-ffp-contract=fast"]


def sixteen_lanes(tmp_path_factory):
    """A library whose portable kernels have the lanes and blocks of AVX-512, but none of its instructions."""
    folder = tmp_path_factory.getbasetemp()
    library = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "sixteen_lanes.so"
    with FileLock(f"{library}.lock"):
        if not library.exists():
            options = ["-O1", "-shared", "-fPIC", "-DDG_KERNELS=portable_kernels", "-DDG_WIDTH=16"]
            sources = [SOURCES / "api.cpp", SOURCES / "kernels.cpp"]
            subprocess.run(["g++", *FLAGS, *options, *sources, "-o", library], check=True)
    return library


def exercise_program(compiler, flags, widths, folder):
    """``exercise.cpp``, with a table of kernels for each of three widths. Equal widths share a table."""
    names, objects, aliases = {}, [], []
    for table, width in zip(("portable", "avx2", "avx512"), widths, strict=True):
        if names.setdefault(width, table) != table:
            aliases.append(f"-D{table}_kernels={names[width]}_kernels")
            continue
        objects.append(folder / f"{table}.o")
        macros = [f"-DDG_KERNELS={table}_kernels", f"-DDG_WIDTH={width}"]
        subprocess.run(
            [compiler, *FLAGS, *flags, *macros, "-c", SOURCES / "kernels.cpp", "-o", objects[-1]], check=True
        )
    as_x86 = ["-DDG_X86", "-D__builtin_cpu_supports(feature)=1", *aliases]
    subprocess.run(
        [compiler, *FLAGS, *flags, *as_x86, HERE / "exercise.cpp", *objects, "-o", folder / "exercise"],
        check=True,
    )
    return folder / "exercise"
