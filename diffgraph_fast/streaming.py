"""The fused step and the streaming covariance, for use in other samplers."""

import numbers
from typing import cast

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
    a: float | Tensor,
    b: float | Tensor,
    c: float | Tensor,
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
    a, b, c : float, or tensor with no axes
    step, seed, first_row : int
        A row's noise depends on `seed`, `step` and its number alone, so give every step its own `step`.
        Rows are numbered from `first_row`, so that a batch can be run in parts.
    backend : {"auto", "reference", "cpu", "triton", "cuda"}
    check_finite : bool
        Raise `FloatingPointError` if the result holds NaN or infinity. This waits for a GPU. Without it,
        coefficients that are on a GPU stay there, and are not checked.

    Returns
    -------
    Tensor
        `x` itself.
    """
    _check_state(x)
    if output is not None:
        _check_output(output, x)
        output = output.detach().to_dense()
    for name, value in {"a": a, "b": b, "c": c}.items():
        if not (value.ndim == 0 and not value.is_complex() if isinstance(value, Tensor) else _is_real(value)):
            raise TypeError(f"{name} must be one real number, not {value!r}")
    if torch.compiler.is_compiling():
        # As numbers of the operator, each new value would be compiled anew.
        one = torch.ones((), dtype=torch.float64, device="cpu")
        first, second, third = (
            value.detach() if isinstance(value, Tensor) else one * value for value in (a, b, c)
        )
        _step_operator(
            x,
            output,
            first,
            second,
            third,
            step,
            seed // _COUNTER,
            seed % _COUNTER,
            first_row,
            backend,
            check_finite,
        )
    else:
        # The operator's first call would import the compiler, which takes over a second.
        _step(x, output, (a, b, c), step, seed, first_row, backend, check_finite)
    return x


def _is_real(value: object) -> bool:
    return isinstance(value, int | float | numbers.Real)


@torch.library.custom_op("diffgraph_fast::fused_step", mutates_args=("x",))
def _step_operator(
    x: Tensor,
    output: Tensor | None,
    a: Tensor,
    b: Tensor,
    c: Tensor,
    step: int,
    seed_high: int,
    seed_low: int,
    first_row: int,
    backend: str,
    check_finite: bool,
) -> None:
    # A compiler may hand over a copy of x in another layout.
    dense = x.contiguous()
    _step(dense, output, (a, b, c), step, seed_high * _COUNTER + seed_low, first_row, backend, check_finite)
    if dense is not x:
        x.copy_(dense)


def _step(
    x: Tensor,
    output: Tensor | None,
    coefficients: tuple[float | Tensor, ...],
    step: int,
    seed: int,
    first_row: int,
    backend: str,
    check_finite: bool,
) -> None:
    table = _step_table(coefficients, x, output is not None, check_finite)
    high, low = divmod(check_integer("step", step, 0, _COUNTER - 1), 2**16)
    key = NoiseKey(
        check_seed(seed), high, low, 0, check_integer("first_row", first_row, 0, _COUNTER - max(len(x), 1))
    )
    kernels = get_backend(backend, x.device)
    if not x.numel():
        return
    if output is not None:
        # A model may return a view of its input, which the kernel would overwrite while reading it.
        shared = output.untyped_storage().data_ptr() == x.untyped_storage().data_ptr()
        output = (output.clone() if shared else output).flatten(1)
    kernels.step(x.view(1, len(x), -1), output, None, table, key)
    # Autograd cannot see a native kernel's write.
    torch.autograd.graph.increment_version(x)
    if check_finite and not is_finite(x):
        raise FloatingPointError(f"x holds NaN or infinity after step {step}")


def _step_table(
    coefficients: tuple[float | Tensor, ...], x: Tensor, has_output: bool, may_wait: bool
) -> Step | Tensor:
    values: list[float | Tensor] = []
    for name, value in zip("abc", coefficients, strict=True):
        if isinstance(value, Tensor) and not (may_wait or value.is_cpu or x.is_cpu):
            values.append(value.detach().to(x))
            continue
        number = float(cast(float, value.tolist()) if isinstance(value, Tensor) else value)
        if not abs(number) <= torch.finfo(torch.float32).max:
            raise ValueError(f"{name} must be finite in float32, not {number}")
        if name == "b" and number and not has_output:
            raise ValueError(f"b must be 0 when output is None, not {number}")
        values.append(number)
    if not any(isinstance(value, Tensor) for value in values):
        return Step(*map(float, values))
    return torch.stack(
        [value if isinstance(value, Tensor) else x.new_full((), value) for value in (*values, 0)]
    )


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


def _check_output(output: Tensor, x: Tensor) -> None:
    if not isinstance(output, Tensor) or output.dtype not in _UP_TO_FLOAT32:
        found = f"a {output.dtype} tensor" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise TypeError(f"output must be a float32, float16 or bfloat16 tensor, not {found}")
    if output.shape != x.shape or output.device != x.device:
        raise ValueError(
            f"output has shape {tuple(output.shape)} on {output.device}, and x has shape {tuple(x.shape)} "
            f"on {x.device}: the two must match"
        )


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
