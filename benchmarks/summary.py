"""Turns one run's figures into its table of ratios and its picture."""

import contextlib
import platform
import re
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.baselines import RECIPE_CALLS
from diffgraph_fast.helpers.atomic import atomic_path

Figures = dict[str, float]


def _ratio(slow: str, fast: str) -> Callable[[Figures], float]:
    return lambda figures: figures[slow] / figures[fast]


def _against_tuned(model: str) -> Callable[[Figures], float]:
    def ratio(figures: Figures) -> float:
        tuned = [seconds for name, seconds in figures.items() if name.startswith(f"{model} tuned")]
        return min(tuned or [figures[f"{model} tuned"]]) / figures[f"{model} ours"]

    return ratio


def _traced(pick: Callable[[list[float]], float]) -> Callable[[Figures], float]:
    def ratio(figures: Figures) -> float:
        shares = [value for name, value in figures.items() if name.startswith("share of the peak, traced")]
        return pick(shares or [figures["traced"]])

    return ratio


def _literal_run(figures: Figures) -> float:
    return RECIPE_CALLS * figures["paper literal"] + figures["literal training"]


_IMAGE_TARGETS = {
    **dict.fromkeys(("diffusers 16", "diffusers 32", "residual 16", "pooled 16", "strided 16"), "2"),
    "paper 128": "1.25",
    "transformer 128": "1.3",
}
# What is compared, its target, and how to compute it.
RATIOS: list[tuple[str, str, Callable[[Figures], float]]] = [
    ("Paper's network: share of the peak", "", lambda f: f["share of the peak, paper ours"]),
    ("Paper's network, the same work, against tuned", "1.2", _against_tuned("paper")),
    ("Paper's network, the same work, against literal", "6", _ratio("paper literal", "paper ours")),
    ("The same on the general path, against literal", "", _ratio("paper literal", "paper general")),
    ("Pairwise model, the same work, against tuned", "2", _against_tuned("pairwise")),
    ("Pairwise model with MLP, the same work, against tuned", "2", _against_tuned("both")),
    ("Step kernel against randn and eager arithmetic", "3", _ratio("step eager", "step ours")),
    ("Streaming moments, D = 20, against storing", "1", _ratio("moments 20 stored", "moments 20 ours")),
    ("Streaming moments, D = 784, against storing", "1", _ratio("moments 784 stored", "moments 784 ours")),
    (
        "Paper's network, no worse an error, against literal",
        "300",
        lambda f: RECIPE_CALLS * f["paper literal"] / f["equal error"],
    ),
    ("The same with probes, against literal", "", lambda f: RECIPE_CALLS * f["paper literal"] / f["probes"]),
    ("Midpoint and its control alone", "", lambda f: RECIPE_CALLS * f["paper ours"] / f["equal error"]),
    ("Pairwise model against the paper's network, a call", "", _ratio("paper ours", "pairwise ours")),
    (
        "Default fit against literal training and sampling",
        "1000",
        lambda f: _literal_run(f) / f["default fit"],
    ),
    *(
        (f"Traced MLPs: {name} share of the peak", "0.75", _traced(pick))
        for name, pick in (("lowest", min), ("highest", max))
    ),
    *(
        (f"{model} against PyTorch", target, _ratio(f"PyTorch {model}", f"image {model}"))
        for model, target in _IMAGE_TARGETS.items()
    ),
    ("Two threads against one", "1.7", _ratio("threads 1 ours", "threads 2 ours")),
    ("The same for torch.mm", "", _ratio("threads 1 matmul", "threads 2 matmul")),
]


def _width_figure(figures: Figures) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    times, errors = figure.subplots(1, 2, sharex=True)
    trees = {
        tuple(name.split()[1:]): seconds for name, seconds in figures.items() if name.startswith("tree ")
    }
    for method in dict.fromkeys(method for method, _ in trees):
        dims = sorted(int(dim) for name, dim in trees if name == method)
        times.loglog(dims, [trees[method, str(dim)] for dim in dims], "o-", label=method)
        errors.plot(dims, [100 * figures[f"wrong {method} {dim}"] / (dim - 1) for dim in dims], "o-")
        times.set_xticks(dims, list(map(str, dims)))
    times.set(xlabel="columns", ylabel="seconds")
    errors.set(xlabel="columns", ylabel="wrong edges for every 100 true ones")
    times.legend()
    figure.suptitle(
        f"Nonlinear trees with 1000 rows; {torch.get_num_threads()} threads of {processor()}", size=10
    )
    return figure


def processor() -> str:
    with contextlib.suppress(OSError, TypeError):
        return re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return platform.processor()


def write(figures: Figures, folder: Path) -> str:
    """Write summary.md and the picture, and return the text."""
    lines = [processor(), "", "| Ratio | Measured | Target |", "|---|---|---|"]
    for title, target, compute in RATIOS:
        try:
            lines.append(f"| {title} | {compute(figures):.4g} | {target} |")
        except KeyError:
            lines.append(f"| {title} | not run | {target} |")
    lines += ["", "| Figure (seconds a unit, unless named otherwise) | Value |", "|---|---|"]
    lines += [f"| {name} | {value:.4g} |" for name, value in figures.items()]
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / "summary.md") as temporary:
        temporary.write_text("\n".join(lines) + "\n")
    if any(name.startswith("tree ") for name in figures):
        with atomic_path(folder / "beside_huge.png") as temporary:
            _width_figure(figures).savefig(temporary, dpi=90)
    return "\n".join(lines)
