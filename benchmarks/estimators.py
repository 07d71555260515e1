"""Error against model calls and against time, for every estimator: ``python -m benchmarks.estimators``.

An error is that of single points' Hessians, relative and off the diagonal. A trained model is judged against
its own symmetrised Jacobian. Calls and time are for each point, pilots included.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import diffgraph_fast as dg
from benchmarks import trained_unet
from benchmarks.exact_models import Gaussian, Torus, lattice_covariance, noised, unstructured_covariance
from benchmarks.summary import processor
from diffgraph_fast.engine.job import Job
from diffgraph_fast.engine.settings import Options
from diffgraph_fast.helpers.atomic import atomic_path
from tests.exact import off_diagonal, relative_error, two_gaussians

# Each method's options, and the counts of probes or trajectories that it is run with.
METHODS = {
    "probes": ({"sampler": "probes"}, (16, 32, 64, 112, 256, 1024)),
    "midpoint": ({"sampler": "midpoint"}, (32, 128, 512, 2048)),
    "euler": ({"sampler": "euler"}, (16, 64, 256, 1024)),
    "ddpm, no control (the paper)": (
        {"sampler": "ddpm", "variance_reduction": False},
        (16, 64, 256, 1024, 4096),
    ),
    "autograd": ({"sampler": "autograd"}, (None,)),
}
_LEVEL, _SEED, _POINTS = 15, 1000, 16
# A method's counts stop growing after a run this long, and its slowest runs take a few points only.
_MOST_SECONDS, _FEW_POINTS = 12.0, 4


class Case(NamedTuple):
    title: str
    dim: int
    # From a number of points and a method's options, to the calls for each point and the error.
    run: Callable[[int, dict], tuple[float, float]]
    is_slow: bool = False


class Result(NamedTuple):
    count: int | None
    calls: float
    seconds: float
    error: float


def _whole(title, model, points, level, exact, is_slow=False) -> Case:
    """`exact` holds the Hessians of the first points."""

    def run(count, options):
        job = Job.of(model, points[:count], Options(levels=[level], **options))
        with job.running():
            found = job.hessians(None)[: len(exact)]
        return job.meter.calls / count, relative_error(off_diagonal(found), off_diagonal(exact[:count]))

    return Case(title, points[0].numel(), run, is_slow)


def _gaussian(title, covariance) -> Case:
    model = Gaussian(covariance)
    points = noised(model.rows(_POINTS, _SEED), _LEVEL)
    return _whole(title, model, points, _LEVEL, model.hessian(_LEVEL).expand(_POINTS, -1, -1))


def _trained(title, model, rows, level, is_slow=False) -> Case:
    points = noised(rows, level, model.schedule)
    exact = dg.hessian_at(model, points[:_FEW_POINTS], level, sampler="autograd")
    return _whole(title, model, points, level, exact, is_slow)


def _torus(side) -> Case:
    model = Torus(side, _SEED)
    anchors, exact = model.rows(_POINTS, _SEED), model.edge_hessian(_LEVEL)

    def run(count, options):
        stats = dg.pair_stats(model, anchors[:count], model.edges(), levels=[_LEVEL], check=False, **options)
        squares = stats.mean_abs.double().square() + stats.std_abs.double().square()
        error = (squares - 2 * exact * stats.mean.double() + exact**2).mean().abs().sqrt() / abs(exact)
        return stats.n_calls / count, float(error)

    return Case("Lattice, its edges listed", model.dim, run, side > 64)


def cases(tiny: bool) -> Iterator[Case]:
    mixture = two_gaussians(20, 0.25, (0.75, -0.3))
    points = mixture.noisy_rows(_POINTS, _LEVEL, _SEED)
    yield _whole("Two Gaussians", mixture, points, _LEVEL, mixture.hessian(points, _LEVEL))
    if not tiny:
        rows = mixture.rows(5000)
        yield _trained("Trained MLP", dg.fit_score(rows, "paper", steps=3000), rows[:_POINTS], _LEVEL)
        yield _gaussian("No structure", unstructured_covariance(600, _SEED))
        yield _gaussian("Lattice", lattice_covariance(28, _SEED))
        unet = trained_unet.unet()
        level = trained_unet.level_at(unet.schedule, 0.25)
        yield _trained("Trained U-Net", unet, trained_unet.unseen_digits(_POINTS), level, True)
    yield _torus(4 if tiny else 256)


def measured(case: Case, method: str, tiny: bool) -> Iterator[Result]:
    options, counts = METHODS[method]
    points = _POINTS if method == "probes" or not case.is_slow else _FEW_POINTS
    if method == "autograd" and case.dim > 10_000:
        points = 1
    for count in counts[:1] if tiny else counts:
        times: list[float] = []
        while len(times) < 3 and sum(times) < 1:
            start = time.perf_counter()
            calls, error = case.run(points, options | {"n_trajectories": count, "seed": _SEED})
            times.append(time.perf_counter() - start)
        yield Result(count, calls, min(times) / points, error)
        is_exact = method == "probes" and count >= case.dim + 3
        if is_exact or min(times) > _MOST_SECONDS:
            return


def picture(results: dict[str, dict[str, list[Result]]]) -> Figure:
    figure = Figure(figsize=(2.5 * len(results) + 1, 5.6), layout="constrained")
    columns = figure.subplots(2, len(results), sharey=True, squeeze=False).T
    for (by_calls, by_time), (title, methods) in zip(columns, results.items(), strict=True):
        (exact,) = methods["autograd"]
        for name, runs in methods.items():
            if name != "autograd":
                errors = [max(run.error, 1e-4) for run in runs]
                by_calls.loglog([run.calls for run in runs], errors, "o-", markersize=4, label=name)
                by_time.loglog([run.seconds / exact.seconds for run in runs], errors, "o-", markersize=4)
        by_calls.axvline(exact.calls, color="black", linestyle="--", label="autograd (exact)")
        by_time.axvline(1, color="black", linestyle="--")
        by_calls.set_title(title.replace(", D", "\nD"), size=10)
        by_calls.set_xlabel("calls for each point")
        by_time.set_xlabel("time, over autograd's")
        for ax in (by_calls, by_time):
            ax.tick_params(which="minor", labelbottom=False)
    figure.supylabel("relative error off the diagonal", size=10)
    figure.legend(*columns[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    parser.add_argument("--tiny", action="store_true", help="check the benchmark at a size too small to time")
    args, results = parser.parse_args(arguments), {}
    lines = [processor(), "", "| Model | Method | Count | Calls | Seconds | Error |", "|---" * 6 + "|"]
    for case in cases(args.tiny):
        title = f"{case.title}, D = {case.dim:,}"
        for method in METHODS:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "off the diagonal|the data have directions")
                runs = results.setdefault(title, {})[method] = list(measured(case, method, args.tiny))
            for count, calls, seconds, error in runs:
                lines.append(
                    f"| {title} | {method} | {count or ''} | {calls:.0f} | {seconds:.3g} | {error:.2g} |"
                )
                print(lines[-1], flush=True)
    args.out.mkdir(parents=True, exist_ok=True)
    with atomic_path(args.out / "estimators.md") as temporary:
        temporary.write_text("\n".join(lines) + "\n")
    with atomic_path(args.out / "estimators.png") as temporary:
        picture(results).savefig(temporary, dpi=80)


if __name__ == "__main__":
    main()
