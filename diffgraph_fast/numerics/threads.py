"""Keeps NumPy's and SciPy's thread pools from competing with torch's.

Each pool spins for a while after a call. Where small calls to them alternate, that takes a quarter of a fit.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

# Above this, a table's own products are worth the threads.
_SMALL_CELLS = 2**21


class _Limit:
    """The limit is the whole process's, so the last of several threads to leave lifts it."""

    lock, holders, undo = threading.Lock(), 0, ExitStack()


@functools.cache
def _rival_pools() -> ThreadpoolController:
    """A BLAS that runs on OpenMP shares torch's pool, and may be torch's own."""
    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def one_pool(cells: int) -> Iterator[None]:
    """For work on a table of this many cells."""
    if cells > _SMALL_CELLS:
        yield
        return
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.undo.enter_context(_rival_pools().limit(limits=1))
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.undo.close()
