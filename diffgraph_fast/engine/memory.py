"""How many anchors and trajectories to work on at once."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch

from ..helpers.checks import check_integer
from ..helpers.memory import free_bytes, size_text
from ..helpers.trouble import Terms, TooLargeError

Result = TypeVar("Result")

_MIB = 2**20
_SHARE_OF_FREE = 0.7
# Per thread. A CPU batch is sized to stay in cache, but products with large weights need some rows.
_CACHE_BYTES = 4 * _MIB
_EFFICIENT_ROWS, _EFFICIENT_BYTES = 256, 128 * _MIB
_CPU_MOMENT_BYTES = 32 * _MIB
# CUDA's attention kernels have failed on batches above 65,535.
_GPU_ROWS = 2**15
# TorchScript, cuBLAS, cuDNN and the CPU's allocator raise a plain RuntimeError.
_OUT_OF_MEMORY = ("out of memory", "_alloc_failed", "_allocation_failed", "defaultcpuallocator")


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


def spare_bytes(footprint: Footprint, memory_limit: int | None, device: torch.device) -> int:
    """What is left for tiles. Refuses a job for which that is not even one trajectory of one anchor."""
    limit = (
        int(_SHARE_OF_FREE * free_bytes(device))
        if memory_limit is None
        else check_integer("memory_limit", memory_limit, 1)
    )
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


def choose_tile(
    footprint: Footprint,
    spare: int,
    whole: Tile,
    device: torch.device,
    max_rows: int = 2**32,
    busy_rows: int = 1,
) -> Tile:
    """The tile of `whole` that runs fastest within `spare` bytes. Threads idle with under `busy_rows`."""
    _, _, per_anchor, per_row = footprint
    if device.type == "cpu":
        cached = _CACHE_BYTES * torch.get_num_threads() // per_row
        rows = max(cached, min(_EFFICIENT_ROWS, _EFFICIENT_BYTES // per_row), busy_rows)
        anchors = max(1, _CPU_MOMENT_BYTES // per_anchor, busy_rows // whole.trajectories)
    else:
        rows, anchors = _GPU_ROWS, whole.anchors
    rows = min(rows, max(max_rows, busy_rows), (spare - per_anchor) // per_row)
    # A power of two, so that a small change in free memory seldom changes the rounding.
    rows = 1 << (rows.bit_length() - 1)
    if rows < whole.trajectories:
        return Tile(1, rows)
    fitting = spare // (per_anchor + whole.trajectories * per_row)
    return Tile(min(anchors, whole.anchors, rows // whole.trajectories, fitting), whole.trajectories)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.cuda.OutOfMemoryError | MemoryError) or any(
        sign in str(error).lower() for sign in _OUT_OF_MEMORY
    )


class Tiled(Protocol):
    tile: Tile


def shrinking(engine: Tiled, work: Callable[[], Result]) -> Result:
    """Repeat `work` with smaller tiles while memory runs out. Keyed noise keeps the result the same."""
    while True:
        try:
            return work()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            if engine.tile == (1, 1):
                raise MemoryError(f"out of memory even for one trajectory at a time: {error}") from error
            engine.tile = engine.tile.halved()


def in_blocks(
    engine: Tiled, anchors: slice, work: Callable[[slice], Result], consume: Callable[[Result], object]
) -> None:
    """Go through `anchors` a tile at a time. Only `work` is repeated if memory runs out."""
    done = anchors.start

    def next_block() -> tuple[int, Result]:
        end = min(done + engine.tile.anchors, anchors.stop)
        return end, work(slice(done, end))

    while done < anchors.stop:
        done, result = shrinking(engine, next_block)
        consume(result)
        del result
