"""The trained MNIST U-Net in ``examples/mnist-unet``, and the errors that matter in an image's Hessian.

``python -m benchmarks.trained_unet`` prints those of the default sampler.
"""

import os
import time
from pathlib import Path

import numpy as np
import torch
from diffusers import DDPMPipeline
from sklearn.datasets import load_digits

import diffgraph_fast as dg
from benchmarks.exact_models import noised
from benchmarks.rounding import with_rounded_convolutions
from tests.exact import off_diagonal, relative_error

ROOT = Path(__file__).parents[1]
MNIST = Path(os.environ.get("DIFFGRAPH_DATA", ROOT.parent / "shared" / "data"), "mnist_train.npz")
TOUCHING = torch.from_numpy(dg.grid_pairs((28, 28)))


def unet():
    return dg.from_diffusers(
        DDPMPipeline.from_pretrained(ROOT / "examples" / "mnist-unet", low_cpu_mem_usage=False)
    )


def unseen_digits(count):
    """MNIST images that the U-Net was not trained on or, with no MNIST at hand, scikit-learn's, enlarged."""
    if MNIST.exists():
        return torch.from_numpy(np.load(MNIST)["images"][-count:, None] / np.float32(127.5) - 1)
    small = torch.from_numpy(load_digits().images[:count, None]).float() / 16
    large = torch.nn.functional.interpolate(small, size=20, mode="bilinear")
    return torch.nn.functional.pad(large, (4, 4, 4, 4)) * 2 - 1


def level_at(schedule, noise):
    """The level whose sigma / mu is nearest to `noise`."""
    return int(np.abs(schedule.sigma / schedule.mu - noise).argmin())


def errors(estimate, exact, sigma):
    """Relative errors: off the diagonal, between touching pixels, and of the posterior variance."""
    touching = (matrices[:, TOUCHING[:, 0], TOUCHING[:, 1]] for matrices in (estimate, exact))
    variances = (1 + sigma**2 * matrices.diagonal(dim1=1, dim2=2) for matrices in (estimate, exact))
    return (
        relative_error(off_diagonal(estimate), off_diagonal(exact)),
        relative_error(*touching),
        relative_error(*variances),
    )


def main():
    model, digits = unet(), unseen_digits(16)
    print("sigma / mu, convolutions: off the diagonal, touching, variance; time over autograd's")
    for level in (level_at(model.schedule, noise) for noise in (0.25, 0.5)):
        points, start = noised(digits, level, model.schedule), time.perf_counter()
        exact = dg.hessian_at(model, points, level, sampler="autograd", check=False)
        autograds = time.perf_counter() - start
        for precision in ("float32", "tf32", "float16"):
            rounded = model if precision == "float32" else with_rounded_convolutions(model, precision)
            start = time.perf_counter()
            found = dg.hessian_at(rounded, points, level, check=False)
            ratio = (time.perf_counter() - start) / autograds
            figures = (*errors(found, exact, model.schedule.sigma[level]), ratio)
            print(
                f"{model.schedule.noise([level])[0]:.2f}, {precision}:", *(f"{each:.3f}" for each in figures)
            )


if __name__ == "__main__":
    main()
