import re

import pytest
import torch

import diffgraph_fast as dg
from diffgraph_fast.cli import doctor, main
from diffgraph_fast.kernels import registry
from diffgraph_fast.kernels.reference import ReferenceBackend


class WrongNoise(ReferenceBackend):
    def step(self, x, output, control, step, key, weights=None):
        super().step(x, output, control, step, key._replace(seed=1), weights)


class FailsAtScale(ReferenceBackend):
    def accumulate(self, moments, x, control):
        if x.shape[1] > 100:
            raise RuntimeError("launch failed")
        super().accumulate(moments, x, control)


@pytest.fixture(autouse=True)
def fresh_self_checks():
    registry._checked.cache_clear()
    yield
    registry._checked.cache_clear()


def test_reports_versions_parity_speed_and_reasons(capsys):
    assert doctor.run() == 0
    report = capsys.readouterr().out
    assert dg.__version__ in report and torch.__version__ in report
    parity, speed = re.search(r"cpu +ok +parity (\S+) +([\d,]+) rows/s", report).groups()
    assert float(parity) < 1e-3 and int(speed.replace(",", "")) > 0
    assert re.search(r"triton +unavailable: \w+", report)
    assert re.search(r"cuda +unavailable: it needs tensors on an NVIDIA GPU", report)
    assert "auto picks cpu" in report


@pytest.mark.parametrize(
    ("backend", "reason"),
    [(WrongNoise, "its self-check differs"), (FailsAtScale, "RuntimeError: launch failed")],
)
def test_a_failing_backend_fails_the_command_but_not_the_report(monkeypatch, capsys, backend, reason):
    monkeypatch.setitem(registry._LOADERS, "cpu", lambda device: backend())
    assert doctor.run() == 1
    report = capsys.readouterr().out
    assert re.search(f"cpu +FAILED: {reason}", report) and "auto picks" in report


def test_a_missing_library_is_explained_and_is_no_failure(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("diffgraph_fast.kernels.abi.__file__", str(tmp_path / "abi.py"))
    assert doctor.run() == 0
    report = capsys.readouterr().out
    assert "not built (the install needs nvcc)" in report
    assert re.search(r"cpu +unavailable: .*install a C\+\+17 compiler", report)
    assert "auto picks reference" in report


class WrongAtScale(ReferenceBackend):
    def accumulate(self, moments, x, control):
        super().accumulate(moments, x * (1.1 if x.shape[1] > 100 else 1), control)


@pytest.mark.parametrize("broken", [False, True])
def test_the_report_checks_whole_calls(broken, monkeypatch, capsys):
    monkeypatch.setattr("diffgraph_fast.cli.whole_calls.CASES", [("pairwise", 4)])
    if broken:
        monkeypatch.setitem(registry._LOADERS, "cpu", lambda device: WrongAtScale())
    assert main(["doctor", "--report"]) == broken
    report = capsys.readouterr().out
    parity, fused = re.search(
        r"\| cpu \| pairwise, D = 4 \| midpoint \| cpu \| (.*?) \| (.*?) \|", report
    ).groups()
    assert re.search(r"D = 4 \| probes \| cpu \| [-+.e\d]+ \|", report)
    assert report.count("```") == 2 and ("FAILED" in parity if broken else fused == "yes")
