"""`posterior` beside the usual matrix-free estimators, at equal calls: ``python -m benchmarks.posterior``.

The others get exact products with the true, symmetrised matrix, which favours them. XDiag and XTrace are from
Epperly, Tropp and Webber, and are written here from their definitions.
"""

import sys
import time
from collections.abc import Iterator

import torch

import diffgraph_fast as dg
from benchmarks import trained_unet
from benchmarks.exact_models import SCHEDULE, Gaussian, Torus, lattice_covariance, noised, spectrum_covariance
from benchmarks.peak_memory import peak_mebibytes
from tests.exact import relative_error

_POINTS, _JUDGED, _COMPONENTS, _SEED = 16, 8, 5, 1000


def _signs(dim, count):
    return torch.randint(2, (dim, count)).double() * 2 - 1


def hutchinson(matrix, calls):
    probes = _signs(len(matrix), calls)
    return (probes * (matrix @ probes)).mean(dim=1)


def exchangeable(matrix, calls):
    """XDiag's diagonal and XTrace's trace: each probe in turn estimates what the others' range leaves."""
    probes = _signs(len(matrix), calls // 2)
    sketch, diagonals, traces = matrix @ probes, [], []
    for k, probe in enumerate(probes.T):
        basis = torch.linalg.qr(sketch[:, torch.arange(calls // 2) != k]).Q
        known, rest = (basis * (matrix @ basis)).sum(dim=1), probe - basis @ (basis.T @ probe)
        diagonals.append(known + probe * (sketch[:, k] - basis @ (basis.T @ sketch[:, k])))
        traces.append(known.sum() + rest @ matrix @ rest)
    return torch.stack(diagonals).mean(dim=0), torch.stack(traces).mean()


def subspace_iteration(matrix, calls, count):
    basis = torch.randn(len(matrix), count + 3).double()
    for _ in range(max(calls // basis.shape[1] - 1, 0)):
        basis = torch.linalg.qr(matrix @ basis).Q
    return torch.linalg.eigvalsh(basis.T @ matrix @ basis).flip(0)[:count]


def cases() -> Iterator[tuple]:
    """Each one's title, model, points and level, and the first points' Hessians."""
    for title, covariance in (
        ("Rank 20, D = 1000", spectrum_covariance(torch.logspace(0, -2, 20), 1000, _SEED)),
        ("Power law, D = 1000", spectrum_covariance(torch.arange(1, 1001.0) ** -1.5, 1000, _SEED)),
        ("Shuffled lattice, D = 784", lattice_covariance(28, _SEED)),
    ):
        model = Gaussian(covariance)
        yield (
            title,
            model,
            noised(model.rows(_POINTS, _SEED), 15),
            15,
            model.hessian(15).expand(_JUDGED, -1, -1),
        )
    unet = trained_unet.unet()
    for noise in (0.25, 0.5):
        level = trained_unet.level_at(unet.schedule, noise)
        points = noised(trained_unet.unseen_digits(_POINTS), level, unet.schedule)
        exact = dg.hessian_at(unet, points[:_JUDGED], level, sampler="autograd")
        yield f"U-Net, sigma / mu = {noise}", unet, points, level, exact


def compared(model, points, level, hessians) -> str:
    schedule = getattr(model, "schedule", SCHEDULE)
    unit, found = schedule.variance[level], dg.posterior(model, points, level, seed=_SEED)
    exact = torch.eye(hessians.shape[1]) + schedule.sigma[level] ** 2 * hessians.double()
    diagonal, calls = exact.diagonal(dim1=1, dim2=2), round(found.n_calls / len(points))
    variance, error = (
        each[: len(exact)].flatten(1) / unit for each in (found.variance, found.variance_error)
    )
    plain = torch.stack([hutchinson(matrix, calls) for matrix in exact])
    x_diagonal, x_trace = map(
        torch.stack, zip(*(exchangeable(matrix, calls) for matrix in exact), strict=True)
    )
    dimension, dimension_error = found.dimension[: len(exact)], found.dimension_error[: len(exact)]
    covered = [
        float((miss.abs() <= 1.96 * spread).double().mean())
        for miss, spread in ((variance - diagonal, error), (dimension - diagonal.sum(dim=1), dimension_error))
    ]

    found = dg.posterior(model, points, level, components=_COMPONENTS, seed=_SEED)
    values, all_calls = (
        torch.linalg.eigvalsh(exact).flip(1)[:, :_COMPONENTS],
        round(found.n_calls / len(points)),
    )
    iterated = torch.stack([subspace_iteration(matrix, all_calls, _COMPONENTS) for matrix in exact])
    groups = (
        [relative_error(each, diagonal) for each in (variance, plain, x_diagonal)],
        [relative_error(each, diagonal.sum(dim=1)) for each in (dimension, plain.sum(dim=1), x_trace)],
        covered,
        [
            float((each / values - 1).abs().max())
            for each in (found.eigenvalues[: len(exact)] / unit, iterated)
        ],
    )
    cells = [" / ".join(f"{value:.2g}" for value in group) for group in groups]
    return " | ".join([str(calls), *cells[:3], str(all_calls), cells[3]])


def large_image(count: int = 4) -> None:
    torus, start = Torus(256, _SEED, shuffled=False), time.perf_counter()
    points = noised(torus.rows(3 * count, _SEED), 15, seed=_SEED).view(count, 3, 256, 256)
    found = dg.posterior(
        lambda x, t: torus(x.view(-1, torus.dim), t).view_as(x), points, 15, components=10, seed=_SEED
    )
    error = relative_error(found.variance, torch.full_like(points, torus.posterior_variance(15)))
    print(
        f"{found}: variance within {error:.2g}, "
        f"{time.perf_counter() - start:.0f} s, {peak_mebibytes():.0f} MiB"
    )


def main() -> None:
    torch.manual_seed(_SEED)
    print(
        "Model | calls | variance: ours / Hutchinson / XDiag | dimension: ours / Hutchinson / XTrace",
        end=" | ",
    )
    print("intervals that cover: variance / dimension | calls | worst eigenvalue: ours / subspace iteration")
    for title, *case in cases():
        print(title, "|", compared(*case), flush=True)


if __name__ == "__main__":
    large_image() if sys.argv[1:] == ["large"] else main()
