"""Timing for the suite, and its closing table of ratios."""

from pathlib import Path

import pytest
import torch

from benchmarks import summary
from diffgraph_fast.cli.whole_calls import clock
from diffgraph_fast.estimator import default_device
from tests.exact import relative_error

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
def timed_beside_matmul(timed, device, size):
    """As `timed`, and the share of torch.mm's FLOP rate. The two take turns, since speed wanders."""
    side = size(8192 if device.type == "cuda" else 2048, 64)
    matrix = torch.randn(side, side, device=device)
    assert relative_error((matrix @ matrix)[:4], matrix[:4].double() @ matrix.double()) < 1e-5

    def run(name, work, units, flops_each):
        seconds = []

        def multiply():
            start = clock(device)
            matrix @ matrix
            seconds.append(clock(device) - start)

        timed(name, work, units, before=multiply)
        if name in FIGURES:
            FIGURES[f"share of torch.mm, {name}"] = flops_each / FIGURES[name] * min(seconds) / (2 * side**3)

    return run


def pytest_terminal_summary(terminalreporter, config):
    if FIGURES:
        terminalreporter.write_line(summary.write(FIGURES, config.getoption("--out")))
