"""Describes the public names, signatures and flags: ``python -m tests.release.surface`` prints them."""

import argparse
import inspect
import json

import diffgraph_fast as dg
from diffgraph_fast.cli import _parser


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _describe(name, value):
    """Each public name at or under `name`, with its parameters if it has any."""
    if inspect.ismodule(value):
        members = getattr(value, "__all__", None) or [
            member
            for member, item in vars(value).items()
            if getattr(item, "__module__", "") == value.__name__
        ]
    elif inspect.isclass(value):
        own = [kind for kind in value.__mro__ if kind.__module__.startswith("diffgraph_fast")]
        members = [member for kind in own for member in vars(kind)]
    else:
        members = []
    plain = not callable(value) or (inspect.isclass(value) and issubclass(value, Exception))
    names = {name: [] if plain else _parameters(value)}
    for member in members:
        if not member.startswith("_"):
            names |= _describe(f"{name}.{member}", getattr(value, member))
    return names


def names():
    return _describe("dg", dg)


def _flags(prefix, parser):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                found |= _flags(f"{prefix} {command}", inner)
            continue
        for flag in action.option_strings or [action.metavar]:
            found[f"{prefix} {flag}"] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "required": action.required,
                "default": action.default,
                "choices": list(action.choices or ()),
            }
    return found


def flags():
    return _flags("diffgraph-fast", _parser())


if __name__ == "__main__":
    entries = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (names() | flags()).items()]
    print("{\n" + ",\n".join(entries) + "\n}")
