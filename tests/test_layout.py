"""Data flows one way: a stage imports only from those before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Stages on one line do not import each other.
ORDER = [
    {"kernels"},
    {"helpers"},
    {"tables", "schedule", "streaming", "datasets", "metrics"},
    {"prepare"},
    {"models", "adapters"},
    {"training"},
    {"engine"},
    {"selection"},
    {"answers"},
    {"recipes"},
    {"estimator"},
    {"comparison", "plots"},
    {"output"},
    {"cli"},
]
RANKS = {stage: rank for rank, stages in enumerate(ORDER) for stage in stages}


def imported_stages(path):
    package = ".".join(["diffgraph_fast", *path.relative_to(ROOT).parent.parts]).replace(
        ".diffgraph_fast", ""
    )
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            source = getattr(node, "level", 0) * "." + (getattr(node, "module", None) or "")
            for alias in node.names:
                parts = f"{resolve_name(source, package)}.{alias.name}".strip(".").split(".")
                if parts[0] == "diffgraph_fast" and parts[1] != "__version__":
                    yield parts[1]


def test_every_module_belongs_to_a_stage():
    found = {path.stem for path in (ROOT / "diffgraph_fast").iterdir() if path.name[0] not in "_."}
    assert found - {"py"} == RANKS.keys() - {"kernels"}


@pytest.mark.parametrize("stage", sorted(RANKS))
def test_imports_point_backwards(stage):
    home = ROOT / stage if stage == "kernels" else ROOT / "diffgraph_fast" / stage
    for path in home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
        assert not {other for other in imported_stages(path) if RANKS[other] >= RANKS[stage]} - {stage}, path
