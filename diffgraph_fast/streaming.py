"""The fused step and the streaming covariance, for use in other samplers."""

import numbers

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .helpers.checks import check_choice, check_integer, check_seed, is_finite
from .kernels.finish import mirror_lower
from .kernels.interface import Moments, NoiseKey, Step
from .kernels.registry import BACKENDS, get_backend

_COUNTER = 2**32
_UP_TO_FLOAT32 = (torch.float32, torch.float16, torch.bfloat16)


def fused_step(
    x: Tensor,
    output: Tensor | None,
    a: float,
    b: float,
    c: float,
    *,
    step: int,
    seed: int = 0,
    first_row: int = 0,
    backend: str = "auto",
    check_finite: bool = True,
) -> Tensor:
    """``x <- a x + b output + c z`` in place and in one pass, with standard normal z that is never stored.

    Parameters
    ----------
    x : contiguous float32 tensor of shape (rows, ...)
    output : tensor or None
        Shaped like `x` and on its device: float32, float16 or bfloat16, with any strides. None needs b = 0.
    a, b, c : float
    step, seed, first_row : int
        A row's noise depends on `seed`, `step` and its number alone, so give every step its own `step`.
        Rows are numbered from `first_row`, so that a batch can be run in parts.
    backend : {"auto", "reference", "cpu", "triton", "cuda"}
    check_finite : bool
        Raise `FloatingPointError` if the result holds NaN or infinity. This waits for a GPU.

    Returns
    -------
    Tensor
        `x` itself.
    """
    _check_state(x)
    for name, value in {"a": a, "b": b, "c": c}.items():
        if not (isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0)):
            raise TypeError(f"{name} must be one real number, not {value!r}")
        if not abs(float(value)) <= torch.finfo(torch.float32).max:
            raise ValueError(f"{name} must be finite in float32, not {value}")
    if output is not None:
        output = _checked_output(output, x)
    elif b != 0:
        raise ValueError(f"b must be 0 when output is None, not {b}")
    high, low = divmod(check_integer("step", step, 0, _COUNTER - 1), 2**16)
    key = NoiseKey(
        check_seed(seed), high, low, 0, check_integer("first_row", first_row, 0, _COUNTER - max(len(x), 1))
    )
    kernels = get_backend(backend, x.device)
    if x.numel():
        flat = None if output is None else output.flatten(1)
        kernels.step(x.view(1, len(x), -1), flat, None, Step(float(a), float(b), float(c)), key)
        # Autograd cannot see a native kernel's write.
        torch.autograd.graph.increment_version(x)
        if check_finite and not is_finite(x):
            raise FloatingPointError(f"x holds NaN or infinity after step {step}")
    return x


def _check_state(x: Tensor) -> None:
    if not isinstance(x, Tensor) or x.dtype != torch.float32:
        found = f"a {x.dtype} tensor" if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise TypeError(f"x must be a float32 tensor, not {found}")
    if x.ndim < 2:
        raise ValueError(f"x must have the shape (rows, ...), not {tuple(x.shape)}")
    if x.layout != torch.strided or not x.is_contiguous():
        raise ValueError("x is changed in place, so it must be dense and contiguous")
    if x.requires_grad:
        raise ValueError("x requires gradients, and the fused step has none: pass x.detach()")


def _checked_output(output: Tensor, x: Tensor) -> Tensor:
    if not isinstance(output, Tensor) or output.dtype not in _UP_TO_FLOAT32:
        found = f"a {output.dtype} tensor" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise TypeError(f"output must be a float32, float16 or bfloat16 tensor, not {found}")
    if output.shape != x.shape or output.device != x.device:
        raise ValueError(
            f"output has shape {tuple(output.shape)} on {output.device}, and x has shape {tuple(x.shape)} "
            f"on {x.device}: the two must match"
        )
    output = output.detach().to_dense()
    # A model may return a view of its input, which the kernel would overwrite while reading it.
    return output.clone() if output.untyped_storage().data_ptr() == x.untyped_storage().data_ptr() else output


class StreamingCovariance:
    """The mean and covariance of rows that arrive in batches, kept in float64 and in constant memory.

    The first batch sets the device, and whether there is one covariance or a stack of A.

    Parameters
    ----------
    dim : int
        D, the length of a row.
    backend : {"auto", "reference", "cpu", "triton", "cuda"}
        For float32 and narrower floats. Other rows go through PyTorch in float64, so no digit is lost.

    Attributes
    ----------
    count : int
        The rows so far.
    mean : float64 tensor of shape (D,) or (A, D)
    covariance : float64 tensor of shape (D, D) or (A, D, D)
        Divided by ``count - 1``.
    """

    def __init__(self, dim: int, *, backend: str = "auto") -> None:
        check_choice("backend", backend, ("auto", *BACKENDS))
        self._dim, self._backend = check_integer("dim", dim, 1), backend
        self._moments: Moments | None = None
        self._stack: tuple[int, ...] = ()

    def update(self, rows: Tensor | ArrayLike) -> "StreamingCovariance":
        """Add `rows`, (S, D) or (A, S, D), and return self. Rows that are refused change nothing."""
        if not isinstance(rows, Tensor):
            array = np.asarray(rows)
            if array.dtype.kind not in "biuf":
                raise TypeError(f"rows must hold real numbers, not {array.dtype}")
            rows = torch.from_numpy(array.astype(np.float32 if array.dtype == np.float32 else np.float64))
        if rows.is_complex():
            raise TypeError(f"rows must hold real numbers, not {rows.dtype}")
        if rows.ndim not in (2, 3) or rows.shape[-1] != self._dim:
            raise ValueError(
                f"rows must have the shape (S, {self._dim}) or (A, S, {self._dim}), not {tuple(rows.shape)}"
            )
        if not rows.numel():
            return self
        narrow = rows.dtype in _UP_TO_FLOAT32
        kernels = get_backend(self._backend if narrow else "reference", rows.device)
        x = rows.detach().to(torch.float32 if narrow else torch.float64).contiguous()
        if not is_finite(x):
            raise ValueError("rows contains NaN or infinity")
        moments = self._matching(tuple(x.shape[:-2]), x.device)
        if moments.xx.device != x.device:
            raise ValueError(f"rows is on {x.device}, but the earlier rows were on {moments.xx.device}")
        kernels.accumulate(moments, x.view(-1, *x.shape[-2:]), None)
        return self

    def merge(self, other: "StreamingCovariance") -> "StreamingCovariance":
        """Add the rows that `other` has seen, on any device, and return self."""
        if not isinstance(other, StreamingCovariance):
            raise TypeError(f"other must be a StreamingCovariance, not a {type(other).__name__}")
        if other._dim != self._dim:
            raise ValueError(f"other has rows of length {other._dim}, not {self._dim}")
        theirs = other._moments
        if theirs is not None:
            ours = self._matching(other._stack, theirs.xx.device)
            # Chan, Golub and LeVeque's update.
            share = theirs.count / (ours.count + theirs.count)
            delta = theirs.mean.to(ours.mean) - ours.mean
            ours.xx.add_(theirs.xx.to(ours.xx)).baddbmm_(delta.mT, delta, alpha=ours.count * share)
            ours.mean.add_(delta, alpha=share)
            ours.count += theirs.count
        return self

    @property
    def count(self) -> int:
        return 0 if self._moments is None else self._moments.count

    @property
    def mean(self) -> Tensor:
        return self._with_rows(1, "mean").mean.reshape(*self._stack, self._dim).clone()

    @property
    def covariance(self) -> Tensor:
        moments = self._with_rows(2, "covariance")
        covariance = mirror_lower(moments.xx / (moments.count - 1))
        if not is_finite(covariance):
            raise FloatingPointError("the covariance overflowed: scale the rows down")
        return covariance.view(*self._stack, self._dim, self._dim)

    def _matching(self, stack: tuple[int, ...], device: torch.device) -> Moments:
        if self._moments is None:
            # Tensors made in inference mode could not be updated outside it.
            with torch.inference_mode(False):
                self._moments = Moments.zeros(stack[0] if stack else 1, self._dim, "none", device)
            self._stack = stack
        if stack != self._stack:
            raise ValueError(f"the new rows have the leading shape {stack}, and earlier ones {self._stack}")
        return self._moments

    def _with_rows(self, needed: int, name: str) -> Moments:
        if self._moments is None or self.count < needed:
            raise ValueError(f"the {name} needs {needed} or more rows, and there are {self.count}")
        return self._moments
