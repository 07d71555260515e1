"""A run of a traced model's layers and of sampler steps, at any width, in one launch.

A program owns some trajectories, which are columns of the workspace, and takes them through every op. It
reads the tables of ``model.py``. Matrix products are not among the ops: they are left to torch.
"""

import triton
import triton.language as tl

from ..program import Combine, Kind, Map, Norm
from .energy import gradient, with_neighbour
from .jit import kernel
from .noise import four_normals

# On a GPU, the other kinds are faster in cuDNN and torch's attention.
KINDS = list(Kind)[: Kind.PAIRWISE + 1]
STEP = len(Kind)
_MAP, _COMBINE, _SUM, _NORM, _PAIRWISE = (tl.constexpr(int(kind)) for kind in KINDS[1:])
_EXP, _LOG, _SQRT, _SIN, _SIGMOID, _SILU, _SOFTPLUS, _MISH, _NORMAL_CDF, _GELU, _GELU_TANH, _ELU = (
    tl.constexpr(int(function)) for function in list(Map)[1:]
)
_ADD, _MULTIPLY, _DIVIDE, _LARGER, _SMALLER = (tl.constexpr(int(function)) for function in Combine)
_CENTRED = tl.constexpr(int(Norm.CENTRED))


@triton.jit
def _read(
    lanes: tl.tensor,
    pitch: tl.tensor,
    sources: tl.tensor,
    scales: tl.tensor,
    inputs: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
) -> tl.tensor:
    """An op's operands at these places, and zero outside."""
    values = tl.load(lanes + tl.load(sources + place, mask=inside, other=0) * pitch, mask=inside, other=0.0)
    scale = tl.load(scales + place, mask=inside, other=0.0)
    return values * scale + tl.load(scales + inputs + place, mask=inside, other=0.0)


@triton.jit
def _write(targets: tl.tensor, values: tl.tensor, inside: tl.tensor) -> None:
    # An op may overwrite its operands, and the thread that stores one need not be the only one to load it.
    tl.debug_barrier()
    tl.store(targets, values, mask=inside)


@triton.jit
def _bounded_exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(tl.where(x > 40.0, 40.0, x))


@triton.jit
def _mapped(x: tl.tensor, function: tl.tensor, alpha: tl.tensor) -> tl.tensor:
    if function == _EXP:
        x = tl.exp(x)
    elif function == _LOG:
        x = tl.log(x)
    elif function == _SQRT:
        x = tl.sqrt(x)
    elif function == _SIN:
        x = tl.sin(x)
    elif function == _SIGMOID:
        x = 1 / (1 + tl.exp(-x))
    elif function == _SILU:
        x = x / (1 + tl.exp(-x))
    elif function == _SOFTPLUS:
        small = tl.exp(-tl.abs(x))
        # Adding 1 would round a small value away, so its logarithm comes from the series.
        series = small * (1 - small * (0.5 - small * (1 / 3)))
        x = tl.where(x < 0, 0.0, x) + tl.where(small < 0.02, series, tl.log(1 + small))
    elif function == _MISH:
        growth = _bounded_exp(x)
        growth *= growth + 2
        x = x * (growth / (growth + 2))
    elif (function == _NORMAL_CDF) | (function == _GELU):
        x = tl.where(function == _GELU, x, 1.0) * (0.5 + 0.5 * tl.erf(x * 0.7071067812))
    elif function == _GELU_TANH:
        x = x / (1 + tl.exp(-x * (1.5957691216 + 0.0713548163 * x * x)))
    elif function == _ELU:
        x = tl.where(x > 0, x, alpha * _bounded_exp(x) - alpha)
    return x


@triton.jit
def _combined(a: tl.tensor, b: tl.tensor, function: tl.tensor) -> tl.tensor:
    if function == _ADD:
        a += b
    elif function == _MULTIPLY:
        a *= b
    elif function == _DIVIDE:
        a /= b
    else:
        a = tl.where(tl.where(function == _LARGER, b > a, b < a), b, a)
    return a


@triton.jit
def _layer(
    lanes: tl.tensor,
    pitch: tl.tensor,
    op: tl.tensor,
    indices: tl.tensor,
    numbers: tl.tensor,
    LANES: tl.constexpr,
    FEATURES: tl.constexpr,
) -> None:
    kind, function, targets = tl.load(op), tl.load(op + 1), lanes + tl.load(op + 2) * pitch
    outputs, group = tl.load(op + 3).to(tl.int32), tl.load(op + 4).to(tl.int32)
    inputs = tl.load(op + 5).to(tl.int32)
    sources, scales = indices + tl.load(op + 6), numbers + tl.load(op + 7) + 1
    constant, features = tl.load(scales - 1), tl.arange(0, FEATURES)[None, :]
    if (kind == _NORM) | ((kind == _SUM) & (group > outputs)):
        for start in range(0, inputs, group):
            total = tl.zeros((LANES, FEATURES), tl.float32)
            for first in range(0, group, FEATURES):
                place = first + features
                total += _read(lanes, pitch, sources, scales, inputs, start + place, place < group)
            summed = tl.sum(total, 1)[:, None]
            if kind == _SUM:
                tl.store(targets + (start // group) * pitch, summed)
            else:
                mean, total = tl.where(function == _CENTRED, summed / group, 0.0), tl.zeros_like(total)
                for first in range(0, group, FEATURES):
                    place = first + features
                    value = _read(lanes, pitch, sources, scales, inputs, start + place, place < group) - mean
                    total += tl.where(place < group, value * value, 0.0)
                factor = tl.rsqrt(tl.sum(total, 1)[:, None] / group + constant)
                for first in range(0, group, FEATURES):
                    place = first + features
                    value = _read(lanes, pitch, sources, scales, inputs, start + place, place < group) - mean
                    _write(targets + (start + place) * pitch, value * factor, place < group)
    else:
        for first in range(0, outputs, FEATURES):
            place = first + features
            inside, stride = place < outputs, tl.where(kind == _SUM, group, 1)
            value = _read(lanes, pitch, sources, scales, inputs, place * stride, inside)
            if kind == _MAP:
                value = _mapped(value, function, constant)
            elif kind == _COMBINE:
                right = _read(lanes, pitch, sources, scales, inputs, outputs + place, inside)
                value = _combined(value, right, function)
            elif kind == _SUM:
                for k in range(1, group):
                    value += _read(lanes, pitch, sources, scales, inputs, place * group + k, inside)
            else:
                starts = sources + inputs
                begin = tl.load(starts + 2 * place, mask=inside, other=0)
                degree = tl.load(starts + 2 * place + 2, mask=inside, other=0) - begin
                f0, f1 = tl.zeros_like(value), tl.zeros_like(value)
                f2, f3 = tl.zeros_like(value), tl.zeros_like(value)
                for k in range(tl.max(degree)):
                    linked = k < degree
                    neighbour = tl.load(starts + 2 * inputs + 1 + begin + k, mask=linked, other=0)
                    other = _read(lanes, pitch, sources, scales, inputs, neighbour, linked)
                    block = scales + 12 * inputs + 16 * (begin + k)
                    f0, f1, f2, f3 = with_neighbour(f0, f1, f2, f3, other, block, linked, constant)
                value = gradient(f0, f1, f2, f3, value, scales + 2 * inputs + 10 * place, inside, constant)
            _write(targets + place * pitch, value, inside)


@kernel
def run_layers(
    x: tl.tensor,
    control: tl.tensor,
    points: tl.tensor,
    weights: tl.tensor,
    steps: tl.tensor,
    ops: tl.tensor,
    indices: tl.tensor,
    numbers: tl.tensor,
    workspace: tl.tensor,
    first_op: tl.int32,
    last_op: tl.int32,
    rows: tl.int64,
    displaced_rows: tl.int64,
    control_rows: tl.int64,
    weighted_rows: tl.int64,
    trajectories: tl.int64,
    dim: tl.int32,
    seed: tl.uint64,
    level_and_step: tl.int64,
    first_anchor: tl.int64,
    first_trajectory: tl.int64,
    LANES: tl.constexpr,
    FEATURES: tl.constexpr,
) -> None:
    """The workspace has a column for every lane of the launch, so layers need no mask for them."""
    row = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    lanes, pitch = workspace + row, ((rows + LANES - 1) // LANES * LANES).to(tl.int64)
    anchor = row // trajectories
    for position in range(first_op, last_op):
        op = ops + 8 * position
        if tl.load(op) <= _PAIRWISE:
            _layer(lanes, pitch, op, indices, numbers, LANES, FEATURES)
        else:
            number = tl.load(op + 1)
            step = steps + 5 * number
            c, d = tl.load(step + 2), tl.load(step + 3)
            for first in range(0, dim, FEATURES):
                column = first + tl.arange(0, FEATURES)[None, :]
                inside, at = (row < rows) & (column < dim), row * dim + column
                begun, controlled = inside & (row < tl.where(number > 0, rows, 0)), row < control_rows
                moved = inside & (row < tl.where(number > 0, rows, displaced_rows))
                state = tl.load(step) * tl.load(x + at, mask=moved, other=0.0)
                state += tl.load(step + 1) * tl.load(lanes + (dim + column) * pitch, mask=begun, other=0.0)
                noise_sum = tl.load(control + at, mask=begun & controlled, other=0.0)
                if (c != 0) | (d != 0):
                    quad = first // 4 + tl.arange(0, FEATURES // 4)[None, :]
                    trajectory = row - anchor * trajectories + first_trajectory
                    noise = tl.reshape(
                        four_normals(seed, quad, trajectory, anchor + first_anchor, level_and_step + number),
                        (LANES, FEATURES),
                    )
                    state += c * noise
                    shares = weights + (number * (rows // trajectories) + anchor) * dim + column
                    noise_sum += d * tl.load(shares, mask=inside & (row < weighted_rows), other=1.0) * noise
                point = tl.load(points + anchor * dim + column, mask=inside, other=0.0)
                _write(x + at, state, inside)
                tl.store(control + at, noise_sum, mask=inside & controlled)
                tl.store(lanes + column * pitch, state + tl.load(step + 4) * point, mask=column < dim)
        # The next op's threads read what others of this program have stored.
        tl.debug_barrier()
