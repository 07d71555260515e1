"""How many anchors and trajectories to work on at once."""

import contextlib
import math
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from ..helpers.trouble import Terms, TooLargeError
from ..kernels.interface import Control
from .control import PROBES

_MIB = 2**20
_SHARE_OF_FREE = 0.7
# Per thread. A CPU batch is sized to stay in cache, but products with large weights need some rows.
_CACHE_BYTES = 4 * _MIB
_EFFICIENT_ROWS, _EFFICIENT_BYTES = 256, 128 * _MIB
_CPU_MOMENT_BYTES = 32 * _MIB
_GPU_ROWS = 2**20


class Tile(NamedTuple):
    anchors: int
    trajectories: int

    def halved(self) -> "Tile":
        if self.anchors > 1:
            return Tile(self.anchors // 2, self.trajectories)
        return Tile(1, self.trajectories // 2)


class Footprint(NamedTuple):
    """Bytes that a job needs."""

    results: int
    fixed: int
    per_anchor: int
    per_row: int


def anchor_bytes(
    dim: int, entries: tuple[int, ...], steps: int, control: Control, native_finish: bool
) -> int:
    """An anchor's float64 moments, its control's weights, and the temporaries of its probe and finish."""
    arrays = {"none": 1, "diagonal": 2, "regression": 7}[control] + (0 if native_finish else 7)
    vectors = 24 if control == "none" else 24 + 3 * steps + 2 * PROBES
    return 8 * (arrays * math.prod(entries) + vectors * dim)


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = int(psutil.virtual_memory().available)
    # psutil sees the host, and a container may have less. The file says "max" if it has no limit.
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def size_text(count: float) -> str:
    for unit, size in (("GiB", 2**30), ("MiB", _MIB), ("KiB", 2**10)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} bytes"


def spare_bytes(footprint: Footprint, memory_limit: int | None, device: torch.device) -> int:
    """What is left for tiles. Refuses a job for which that is not even one trajectory of one anchor."""
    limit = int(_SHARE_OF_FREE * free_bytes(device)) if memory_limit is None else memory_limit
    needed = sum(footprint)
    if needed > limit:
        source = "memory_limit is" if memory_limit else "the default memory_limit, from what is free, is"
        raise TooLargeError(
            f"this job needs at least {size_text(needed)} ({needed} bytes), of which "
            f"{size_text(footprint.results)} is its result, but {source} {size_text(limit)}",
            Terms(
                "raise memory_limit, or use fewer levels, points or variables",
                "use smaller images, or choose fewer of a table's columns with --columns",
            ),
        )
    return limit - footprint.results - footprint.fixed


def choose_tile(footprint: Footprint, spare: int, whole: Tile, device: torch.device, max_rows: int) -> Tile:
    """The tile of `whole` that runs fastest within `spare` bytes."""
    _, _, per_anchor, per_row = footprint
    if device.type == "cpu":
        cached = _CACHE_BYTES * torch.get_num_threads() // per_row
        rows = max(cached, min(_EFFICIENT_ROWS, _EFFICIENT_BYTES // per_row), 1)
        anchors = max(1, _CPU_MOMENT_BYTES // per_anchor)
    else:
        rows, anchors = _GPU_ROWS, whole.anchors
    rows = min(rows, max_rows, (spare - per_anchor) // per_row)
    # A power of two, so that a small change in free memory seldom changes the rounding.
    rows = 1 << (rows.bit_length() - 1)
    if rows < whole.trajectories:
        return Tile(1, rows)
    fitting = spare // (per_anchor + whole.trajectories * per_row)
    return Tile(min(anchors, whole.anchors, rows // whole.trajectories, fitting), whole.trajectories)


def is_out_of_memory(error: BaseException) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, torch.cuda.OutOfMemoryError | MemoryError) or "DefaultCPUAllocator" in str(error)
