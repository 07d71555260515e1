"""The adapters' classes, under the names that pickles of version 0.1.0 give them."""

from .condition import Conditioned, Slot
from .continuous import Continuous
from .diffusers import Discrete, Preconditioned

_MOVED = {
    "_Conditioned": Conditioned,
    "_Continuous": Continuous,
    "_Discrete": Discrete,
    "_Preconditioned": Preconditioned,
    "_Slot": Slot,
}


def moved_class(name: str) -> type:
    if name not in _MOVED:
        raise AttributeError(f"module {__package__!r} has no attribute {name!r}")
    return _MOVED[name]
