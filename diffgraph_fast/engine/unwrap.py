"""Finds the modules inside what a user passes as a model."""

import functools
import itertools
import types
from typing import Any

from torch import nn

from ..adapters.wrapper import Wrapper

# A closure may hold a whole data set, so the search is bounded.
_MAX_VISITS, _MAX_ITEMS = 2000, 64


def reachable_modules(model: Any) -> list[nn.Module]:
    """Those that `model` holds, or names in its closure, its defaults or its globals."""
    found: dict[int, nn.Module] = {}
    queue, seen = [model], set()
    for value in itertools.islice(queue, _MAX_VISITS):
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, nn.Module):
            found.update((id(module), module) for module in value.modules())
            queue += [module.inner for module in value.modules() if isinstance(module, Wrapper)]
        else:
            queue += _parts(value)[:_MAX_ITEMS]
    return list(found.values())


def _parts(value: Any) -> list[Any]:
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        named = [value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__]
        return [*cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values(), *named]
    if isinstance(value, list | tuple):
        return list(value[:_MAX_ITEMS])
    if isinstance(value, type | types.ModuleType):
        return []
    return list(
        itertools.islice(
            (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values(), _MAX_ITEMS
        )
    )
