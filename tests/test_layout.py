"""The library knows nothing of the table analysis, and within each half a stage imports only earlier ones."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Stages on one line do not import each other.
LIBRARY = [
    {"kernels", "pickles"},
    {"helpers"},
    {"schedule", "streaming"},
    {"adapters"},
    {"engine"},
    {"selection"},
]
TABLE_ANALYSIS = [
    {"numerics", "tables", "datasets", "metrics"},
    {"models", "prepare"},
    {"training", "independence"},
    {"answers"},
    {"recipes"},
    {"estimator"},
    {"comparison", "plots"},
    {"output"},
    {"cli"},
]
ORDER = LIBRARY + TABLE_ANALYSIS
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


PLAIN_USE = """
import sys, torch, diffgraph_fast as dg
model = dg.from_denoiser(lambda x, sigma: x / (1 + sigma[:, None] ** 2))
dg.select_graph(dg.hessian_stats(model, torch.randn(64, 6)))
sigma = torch.tensor(dg.Schedule.linear().sigma).float()
dg.select_graph(dg.pair_stats(lambda x, t: sigma[t, None] * x, torch.randn(16, 130), levels=[4]))
print(*(name for name, module in sys.modules.items() if getattr(module, "__spec__", None)))
"""


def test_the_library_loads_nothing_of_the_table_analysis():
    run = subprocess.run([sys.executable, "-c", PLAIN_USE], capture_output=True, text=True)
    loaded = [name.split(".") for name in run.stdout.split()]
    assert run.returncode == 0, run.stderr
    assert not {name[0] for name in loaded} & {"sklearn", "plotly", "pandas", "matplotlib", "networkx"}
    own = {name[1] for name in loaded if name[0] == "diffgraph_fast" and len(name) > 1}
    assert {"engine", "selection"} <= own <= set().union(*LIBRARY)
