"""Whole trajectories of the pairwise model in one launch, with x and its control in registers.

It reads the tables of ``model.py``: a step, and then an energy, a sum and a step for each level.
"""

import triton
import triton.language as tl

from .energy import gradient, with_neighbour
from .jit import kernel
from .noise import four_normals


@triton.jit
def _scaled(values: tl.tensor, scales: tl.tensor, inputs: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return values * tl.load(scales, mask=inside, other=0.0) + tl.load(scales + inputs, mask=inside, other=0.0)


@triton.jit
def _model(
    x: tl.tensor, op: tl.tensor, indices: tl.tensor, numbers: tl.tensor, dim: tl.tensor, column: tl.tensor
) -> tl.tensor:
    inside = column < dim
    starts, own = indices + tl.load(op + 6) + dim, numbers + tl.load(op + 7) + 1
    knee, u = tl.load(own - 1), _scaled(x, own + column, dim, inside)
    first = tl.load(starts + 2 * column, mask=inside, other=0)
    degree = tl.load(starts + 2 * column + 2, mask=inside, other=0) - first
    f0, f1, f2, f3 = tl.zeros_like(u), tl.zeros_like(u), tl.zeros_like(u), tl.zeros_like(u)
    for k in range(tl.max(degree)):
        linked = k < degree
        neighbour = tl.load(starts + 2 * dim + 1 + first + k, mask=linked, other=0)
        other = tl.gather(u, tl.broadcast_to(neighbour, u.shape), 1)
        f0, f1, f2, f3 = with_neighbour(
            f0, f1, f2, f3, other, own + 12 * dim + 16 * (first + k), linked, knee
        )
    slope = gradient(f0, f1, f2, f3, u, own + 2 * dim + 10 * column, inside, knee)
    summed = numbers + tl.load(op + 15) + 1 + column
    return _scaled(x, summed, 2 * dim, inside) + _scaled(slope, summed + dim, 2 * dim, inside)


@kernel
def resident_trajectories(
    x: tl.tensor,
    control: tl.tensor,
    points: tl.tensor,
    weights: tl.tensor,
    steps: tl.tensor,
    ops: tl.tensor,
    indices: tl.tensor,
    numbers: tl.tensor,
    n_steps: tl.int32,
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
    COLUMNS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    column, quad = tl.arange(0, COLUMNS)[None, :], tl.arange(0, COLUMNS // 4)[None, :]
    anchor = row // trajectories
    trajectory = row - anchor * trajectories + first_trajectory
    inside = (row < rows) & (column < dim)
    point = tl.load(points + anchor * dim + column, mask=inside, other=0.0)
    state, noise_sum = tl.zeros_like(point), tl.zeros_like(point)
    for number in range(n_steps):
        step = steps + 5 * number
        # Loaded inside the loop, where it costs no registers between the steps.
        if (number == 0) & (displaced_rows > 0):
            state = tl.load(x + row * dim + column, mask=inside, other=0.0)
        moved = tl.load(step) * state
        if number > 0:
            here = state + tl.load(step - 1) * point
            moved += tl.load(step + 1) * _model(here, ops + 24 * number - 16, indices, numbers, dim, column)
        c, d = tl.load(step + 2), tl.load(step + 3)
        if (c != 0) | (d != 0):
            noise = tl.reshape(
                four_normals(seed, quad, trajectory, anchor + first_anchor, level_and_step + number),
                (LANES, COLUMNS),
            )
            moved += c * noise
            shares = weights + (number * (rows // trajectories) + anchor) * dim + column
            noise_sum += d * tl.load(shares, mask=inside & (row < weighted_rows), other=1.0) * noise
        state = moved
    # Triton does not promise that the thread which stores an element is the only one to load it.
    tl.debug_barrier()
    tl.store(x + row * dim + column, state, mask=inside)
    tl.store(control + row * dim + column, noise_sum, mask=inside & (row < control_rows))
