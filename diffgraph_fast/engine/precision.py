"""Keeps the engine's own float32 products, and a model's, from being rounded to fewer digits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """For the engine's own products. A model keeps any autocast that its caller has asked for."""
    return (
        torch.autocast(device.type, enabled=False)
        if torch.amp.is_autocast_available(device.type)
        else nullcontext()
    )


@contextmanager
def without_tf32() -> Iterator[None]:
    """A GPU's float32 convolutions keep ten bits by default, which a narrow probe's response is lost in."""
    backends = torch.backends
    exact: str | bool
    # Torch 2.9 brought the first form, and refuses to read the second once the first has been used.
    if hasattr(backends.cudnn, "conv"):
        switches, name, exact = (
            [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn],
            "fp32_precision",
            "ieee",
        )
    else:
        switches, name, exact = [backends.cuda.matmul, backends.cudnn], "allow_tf32", False
    before = [getattr(switch, name) for switch in switches]
    try:
        for switch in switches:
            setattr(switch, name, exact)
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            setattr(switch, name, value)
