"""Lets users' pickles find the classes of modules that no longer exist.

A pickle names each class by its module. Each old module is registered here as a stand-in that imports the
class from its present home, and only when a pickle asks for it.
"""

import functools
import importlib
import sys
import types

# An old module, with its stored class and the module that has that class now.
_MOVED = {
    "answers.sample": ("Sample", "recipes.old_pickles"),
    "recipes.fitted": ("Fitted", "recipes.old_pickles"),
    "selection.confirm": ("Confirmation", "recipes.old_pickles"),
    "selection.edges": ("Edge", "answers.edges"),
}


def _moved_class(stored: str, home: str, name: str) -> type:
    if name != stored:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{home}"), name)


def register_old_modules() -> None:
    for old, (stored, home) in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = types.ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = functools.partial(_moved_class, stored, home)
