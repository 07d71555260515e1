"""Measures how much memory a model's activations take for each row of a batch."""

import contextlib
import sys
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_PROBE_ROWS = (2, 4)
# Workspace inside an operator, such as a convolution's reordered copies, is invisible from outside it.
_HIDDEN_WORKSPACE = 2


class LightDispatchMode(TorchDispatchMode):
    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first operator imports torch._dynamo, which takes over a second.
        return False


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Runs a compiled model eagerly, where it would be compiled again for a few rows."""
    return (
        torch.compiler.set_stance("force_eager")
        if "torch._dynamo" in sys.modules
        else contextlib.nullcontext()
    )


class _PeakMemory(LightDispatchMode):
    """The most bytes that operators' results have held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._live: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "is_view", False):
            return result
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                self._live.add(tensor.untyped_storage())
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self._live))
        return result


def activation_bytes(forward: Callable[[Tensor], object], point: Tensor) -> int:
    """Bytes a row, from the difference between two small batches of `point`, (D,)."""
    peaks = []
    for rows in _PROBE_ROWS:
        batch = point.expand(rows, -1).contiguous()
        with uncompiled(), _PeakMemory() as memory:
            forward(batch)
        peaks.append(memory.peak)
    return _HIDDEN_WORKSPACE * max(peaks[1] - peaks[0], 0) // (_PROBE_ROWS[1] - _PROBE_ROWS[0])
