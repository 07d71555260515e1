"""What a release offered must stay. Adding is free."""

import importlib
import json
from pathlib import Path

import pytest

import diffgraph_fast as dg
from tests.release import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}
# Two defaults have changed, each to correct wrong results. At large D, 2-means took noise for edges, and
# midpoint trajectories are biased on thin data.
RELEASES["7b76ea2"]["dg.select_graph"][1][2] = "'auto'"
for entries in (*RELEASES["7b76ea2"].values(), *RELEASES["0.2.0"].values()):
    if isinstance(entries, list) and (old := ["sampler", "KEYWORD_ONLY", "'midpoint'"]) in entries:
        entries[entries.index(old)][2] = "'auto'"


def broken_calls(released, current):
    """The parameters by which a call that suited `released` would now fail, or mean something else."""
    broken = [
        name
        for position, (name, kind, default) in enumerate(released)
        if not any(
            [name, kind] == now[:2] and default in (None, now[2])
            for now in (current if kind == "KEYWORD_ONLY" else current[position : position + 1])
        )
    ]
    required = [name for name, kind, default in current if default is None and not kind.startswith("VAR_")]
    return broken + [name for name in required if name not in [parameter[0] for parameter in released]]


def test_a_changed_signature_is_noticed():
    x, y, seed = ["x", "POSITIONAL_ONLY", None], ["y", "POSITIONAL_ONLY", "1"], ["seed", "KEYWORD_ONLY", "0"]
    assert not broken_calls([x, seed], [x, y, seed])
    assert broken_calls([x, y], [y, x]) == ["x", "y"]
    assert broken_calls([x, seed], [x]) == broken_calls([seed], [["seed", "KEYWORD_ONLY", "1"]]) == ["seed"]
    assert broken_calls([], [x]) == ["x"]
    optional = ["x", "POSITIONAL_ONLY", "None"]
    assert not broken_calls([x], [optional]) and broken_calls([optional], [x]) == ["x"]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures(release):
    current = surface.names()
    for name, parameters in RELEASES[release].items():
        if name.startswith("dg"):
            assert not broken_calls(parameters, current[name]), name


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    released, current = RELEASES[release], surface.flags()
    for name, flag in released.items():
        if not name.startswith("dg"):
            # A flag with no choices takes any value.
            assert set(flag["choices"]) <= set(current[name]["choices"] or flag["choices"]), name
            assert current[name] | {"choices": flag["choices"]} == flag, name
    commands = {name.rpartition(" ")[0] for name in released}
    for name in current.keys() - released.keys():
        assert not (current[name]["required"] and name.rpartition(" ")[0] in commands), name


def test_an_edge_unpacks_into_six_values():
    assert tuple(dg.Edge("a", "b", 2.0, 1, 0.0, None)) == ("a", "b", 2.0, 1, 0.0, None)


@pytest.mark.parametrize("module", ["datasets", "metrics", "plots", "tables"])
def test_modules_are_imported_by_name(module):
    assert importlib.import_module(f"diffgraph_fast.{module}") is getattr(dg, module)
