"""Timing for the suite, and its closing table of ratios."""

from pathlib import Path

import pytest
import torch

from benchmarks import summary
from benchmarks.peak import peak_flops
from diffgraph_fast.estimator import default_device

FIGURES = {}


def pytest_addoption(parser):
    parser.addoption("--tiny", action="store_true", help="check every benchmark at a size too small to time")
    parser.addoption("--out", type=Path, default=Path("results/bench"))


@pytest.fixture(scope="session")
def device():
    return default_device()


@pytest.fixture(scope="session")
def size(request):
    """``size(full, tiny)`` picks one of the two."""
    return lambda full, tiny: tiny if request.config.getoption("--tiny") else full


@pytest.fixture
def figures():
    """Results for the closing table, by name."""
    return FIGURES


@pytest.fixture
def timed(benchmark, device, size):
    """``timed(name, work, units)`` records the least seconds that `work` takes for each of its `units`."""

    def synchronise():
        if device.type == "cuda":
            torch.cuda.synchronize(device)

    def run(name, work, units=1.0, rounds=5, before=lambda: None):
        def finished():
            result = work()
            synchronise()
            return result

        def setup():
            before()
            synchronise()

        result = benchmark.pedantic(finished, setup=setup, rounds=size(rounds, 1))
        if benchmark.stats:
            FIGURES[name] = benchmark.stats["min"] / units
        return result

    return run


@pytest.fixture
def timed_beside_peak(timed, device, size):
    """As `timed`, and on a CPU the share of its peak FLOP rate. The two take turns, since speed wanders."""

    def run(name, work, units, flops_each, rounds=5):
        rates = []
        timed(name, work, units, rounds, before=lambda: rates.append(peak_flops(size(50_000_000, 1000))))
        if name in FIGURES and device.type == "cpu":
            FIGURES[f"share of the peak, {name}"] = flops_each / FIGURES[name] / max(rates)

    return run


def pytest_terminal_summary(terminalreporter, config):
    if FIGURES:
        terminalreporter.write_line(summary.write(FIGURES, config.getoption("--out")))
