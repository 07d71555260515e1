"""Finds the modules and the conventions inside what a user passes as a model."""

import functools
import types
from collections.abc import Iterator
from typing import Any

from torch import nn

from ..adapters.wrapper import Wrapper

_MAX_DEPTH, _MAX_ITEMS = 4, 64
_PASS_THROUGH = ("DataParallel", "DistributedDataParallel", "FullyShardedDataParallel", "AveragedModel")


def layers_of(model: Any) -> Iterator[Any]:
    """`model`, and then whatever it merely passes its calls on to."""
    yield model
    if isinstance(model, functools.partial):
        yield from layers_of(model.func)
    elif isinstance(model, types.MethodType):
        if model.__name__ in ("forward", "__call__", "_wrapped_call_impl"):
            yield from layers_of(model.__self__)
    elif any(kind.__name__ in _PASS_THROUGH for kind in type(model).__mro__):
        yield from layers_of(model.module)
    elif hasattr(model, "__wrapped__"):
        yield from layers_of(model.__wrapped__)


def reachable_modules(model: Any) -> list[nn.Module]:
    """Those that `model` holds, or names in its closure, its defaults or its globals."""
    found: dict[int, nn.Module] = {}

    def visit(value: Any, depth: int) -> None:
        if isinstance(value, nn.Module):
            for module in value.modules():
                if (
                    found.setdefault(id(module), module) is module
                    and isinstance(module, Wrapper)
                    and not isinstance(module.inner, nn.Module)
                    and depth
                ):
                    visit(module.inner, depth - 1)
        elif depth:
            for part in _parts(value)[:_MAX_ITEMS]:
                visit(part, depth - 1)

    visit(model, _MAX_DEPTH)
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
    return list((value if isinstance(value, dict) else getattr(value, "__dict__", {})).values())
