import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROGRAM = """
import diffgraph_fast as dg
X, truth = dg.datasets.butterfly(300, 4)
graph = dg.DiffusionGraph("pairwise", n_anchors=8, random_state=0).fit(X)
print(dg.__file__, graph.stats_.backend, dg.metrics.hamming_distance(truth, graph.adjacency_))
"""


def files(folder, pattern):
    return {path.relative_to(ROOT).as_posix() for path in (ROOT / folder).rglob(pattern)}


def test_with_no_compiler_the_sdist_gives_a_whole_wheel_that_announces_the_slow_path(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    leave_out = shutil.ignore_patterns(".*", "*.egg-info", "*.so", "build", "results", "__pycache__")
    shutil.copytree(ROOT, source, ignore=leave_out)
    bare = {name: value for name, value in os.environ.items() if not name.startswith("CUDA")}
    bare.update(PATH=str(tmp_path), CC="absent-cc", CXX="absent-c++")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    built = subprocess.run(command, env=bare, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert files("csrc", "*.*") <= {name.partition("/")[2] for name in sdist.getnames()}
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        modules = files("diffgraph_fast", "*.py") | {
            f"diffgraph_fast/{name}" for name in files("kernels", "*.py")
        }
        assert {name for name in wheel.namelist() if name.endswith(".py")} == modules
        metadata = wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA"))).decode()
        # ROCm's torch brings Triton under another name, and a second copy would overwrite it.
        assert "Requires-Dist: torch" in metadata and "Requires-Dist: triton" not in metadata
        wheel.extractall(site)
    result = subprocess.run([sys.executable, "-c", PROGRAM], cwd=site, capture_output=True, text=True)
    assert result.stdout.split() == [str(site / "diffgraph_fast" / "__init__.py"), "reference", "0"]
    assert "slow path" in result.stderr
