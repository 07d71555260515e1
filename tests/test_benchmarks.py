"""The benchmarks at a tiny size, for correctness only."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import diffgraph_fast as dg
from benchmarks import estimators, study
from benchmarks.glasso import glasso_ebic


def test_the_suite_passes_its_own_checks(tmp_path):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "benchmarks",
        "-q",
        "--tiny",
        f"--out={tmp_path}",
        "-p",
        "no:xdist",
    ]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    result = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-5000:]
    assert "not run" not in (tmp_path / "summary.md").read_text()


def test_every_estimator_is_measured_and_drawn(tmp_path):
    estimators.main(["--out", str(tmp_path), "--tiny"])
    table = (tmp_path / "estimators.md").read_text()
    assert all(f"| {method} |" in table for method in estimators.METHODS)
    assert (tmp_path / "estimators.png").stat().st_size > 1000


def test_the_study_resumes_without_fitting_again(tmp_path, monkeypatch, threads):
    arguments = f"--out {tmp_path} --families copula_d5 --sizes 300 --replicates 1 --jobs 1".split()
    monkeypatch.setattr(study.study_report, "_THREE_VARIABLE_SIZES", (20,))
    study.main(arguments)
    tables = (tmp_path / "tables.md").read_text()
    assert "| copula_d5 | 0 |" in tables
    monkeypatch.setattr(study, "measure", None)
    (tmp_path / "tables.md").unlink()
    study.main(arguments)
    assert (tmp_path / "tables.md").read_text() == tables


def test_the_graphical_lasso_baseline_finds_a_gaussian_graph():
    X, truth = dg.datasets.gaussian_pairs(2000, 8, rho=0.3)
    assert np.array_equal(glasso_ebic(X), truth)
