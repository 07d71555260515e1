"""Which prediction types survive low precision: ``python -m benchmarks.precision``.

The model is exact for a Gaussian chain, and is one matrix product, so only the rounding differs.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import diffgraph_fast as dg
from tests.exact import PAPER, chain_covariance, gaussian, relative_error

LEVELS = (1, 4, 9, 30)


def _tf32(values: Tensor) -> Tensor:
    """Rounded to 10 bits, as a GPU rounds a product's factors."""
    return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _under_autocast(x: Tensor, matrix: Tensor) -> Tensor:
    with torch.autocast("cpu", torch.bfloat16):
        return (x @ matrix).float()


PRODUCTS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "float32": torch.mm,
    "TF32": lambda x, matrix: _tf32(x) @ _tf32(matrix),
    "float16": lambda x, matrix: (x.half().float() @ matrix.half().float()).half(),
    "bfloat16": lambda x, matrix: (x.bfloat16().float() @ matrix.bfloat16().float()).bfloat16(),
    "autocast": _under_autocast,
}


def rounded_model(prediction: str, precision: str, dim: int) -> Callable[[Tensor, Tensor], Tensor]:
    def model(x: Tensor, t: Tensor) -> Tensor:
        mu, sigma, identity = PAPER.mu[int(t[0])], PAPER.sigma[int(t[0])], torch.eye(dim, dtype=torch.float64)
        eps = sigma * torch.linalg.inv(mu**2 * chain_covariance(dim) + sigma**2 * identity)
        x0 = (identity - sigma * eps) / mu
        matrix = {"eps": eps, "score": -eps / sigma, "x0": x0, "v": mu * eps - sigma * x0}[prediction]
        return PRODUCTS[precision](x, matrix.float())

    return model


def error_and_warning(prediction: str, precision: str, level: int, dim: int = 20) -> tuple[float, bool]:
    """The relative error of an anchor's Hessian, and whether `hessian_stats` warns of the precision."""
    truth, model = gaussian(dim), rounded_model(prediction, precision, dim)
    points = truth.noisy_rows(8, level)
    error = relative_error(
        dg.hessian_at(model, points, level, prediction=prediction), truth.hessian(points, level)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dg.hessian_stats(model, truth.rows(16), levels=[level], prediction=prediction)
    return error, any("precision" in str(warning.message) for warning in caught)


def main() -> None:
    print(f"Relative error at levels {LEVELS}; * marks a warning")
    for prediction in ("eps", "v", "score", "x0"):
        for precision in PRODUCTS:
            results = (error_and_warning(prediction, precision, level) for level in LEVELS)
            print(
                f"{prediction:6}{precision:9}",
                *(f"{error:7.3f}{'*' if warned else ' '}" for error, warned in results),
            )


if __name__ == "__main__":
    main()
