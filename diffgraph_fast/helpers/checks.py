"""Checks of arguments, shared by the public functions."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The fewest that a model is trained on.
MIN_ROWS = 10


def check_integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not minimum <= int(value) <= maximum:
        bounds = f"at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {bounds}, not {value}")
    return int(value)


def check_seed(seed: Any) -> int:
    return check_integer("seed", seed, 0, 2**64 - 1)


def check_fdr(fdr: Any) -> None:
    if not isinstance(fdr, numbers.Real) or not 0 < float(fdr) < 1:
        raise ValueError(f"fdr must be above 0 and below 1, not {fdr!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def is_finite(values: Tensor) -> bool:
    """In one pass, and with no temporary as large as `values`."""
    return bool(torch.stack(torch.aminmax(values)).isfinite().all())


def as_rows(name: str, data: Any, min_rows: int = 1) -> Tensor:
    """`data` as a finite float32 tensor, (rows, ...). It may share memory with `data`."""
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
            if array.dtype.kind == "c":
                raise TypeError("it is complex")
            with np.errstate(over="ignore"):
                data = torch.from_numpy(np.array(array, dtype=np.float32, order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from error
    if data.is_complex():
        raise TypeError(f"{name} must be an array of real numbers: it is complex")
    if data.ndim < 2 or 0 in data.shape[1:]:
        raise ValueError(
            f"{name} must have the shape (rows, D) or (rows, C, H, W) with at least one column, "
            f"not {tuple(data.shape)}"
        )
    if len(data) < min_rows:
        raise ValueError(f"{name} has too few rows: {len(data)}, where at least {min_rows} are needed")
    rows: Tensor = data.detach().float()
    if not rows.isfinite().all():
        row, column = (~rows.isfinite()).flatten(1).nonzero()[0].tolist()
        what = "NaN" if rows[row].flatten()[column].isnan() else "infinity, or a value too large for float32,"
        raise ValueError(f"{name} contains {what} at row {row}, column {column}")
    return rows
