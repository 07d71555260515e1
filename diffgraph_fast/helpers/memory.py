"""How much memory is free, and how large arrays are allocated."""

import contextlib
from pathlib import Path

import numpy as np
import psutil
import torch

# Large arrays are worked on in blocks of about this many cells, so that temporaries stay in the cache.
BLOCK_CELLS = 2**20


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
    for unit, size in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} bytes"


def large_zeros(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """NumPy asks for huge pages, which are several times as fast to fill and to gather from as torch's."""
    if like.device.type != "cpu" or like.dtype != torch.float32:
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, dtype=np.float32))
