"""The fused step, whose noise never exists as a tensor."""

import triton.language as tl

from .jit import kernel
from .noise import four_normals


@kernel
def fused_step(
    x: tl.tensor,
    output: tl.tensor,
    control: tl.tensor,
    weights: tl.tensor,
    coefficients: tl.tensor,
    rows: tl.int64,
    output_rows: tl.int64,
    control_rows: tl.int64,
    weighted_rows: tl.int64,
    has_noise: tl.int32,
    has_coefficients: tl.int32,
    trajectories: tl.int64,
    dim: tl.int64,
    row_stride: tl.int64,
    column_stride: tl.int64,
    a: tl.float32,
    b: tl.float32,
    c: tl.float32,
    d: tl.float32,
    seed: tl.uint64,
    level_and_step: tl.int64,
    first_anchor: tl.int64,
    first_trajectory: tl.int64,
    QUADS: tl.constexpr,
) -> None:
    """A quad is the four coordinates of one Philox call. Quads are numbered through all rows."""
    quad = tl.program_id(0).to(tl.int64) * QUADS + tl.arange(0, QUADS)
    quads_per_row = (dim + 3) // 4
    row = quad // quads_per_row
    quad_in_row = quad - row * quads_per_row
    column = 4 * quad_in_row[:, None] + tl.arange(0, 4)[None, :]
    inside = (row[:, None] < rows) & (column < dim)
    offset = row[:, None] * dim + column

    # What is not there is taken from the arguments.
    given = has_coefficients != 0
    a, b = tl.load(coefficients, mask=given, other=a), tl.load(coefficients + 1, mask=given, other=b)
    c, d = tl.load(coefficients + 2, mask=given, other=c), tl.load(coefficients + 3, mask=given, other=d)
    state = a * tl.load(x + offset, mask=inside, other=0.0)
    strided = row[:, None] * row_stride + column * column_stride
    predicted = inside & (row[:, None] < output_rows)
    state += b * tl.load(output + strided, mask=predicted, other=0.0).to(tl.float32)
    controlled = inside & (row[:, None] < control_rows)
    noise_sum = tl.load(control + offset, mask=controlled, other=0.0)
    if has_noise != 0:
        anchor = row // trajectories
        trajectory = row - anchor * trajectories + first_trajectory
        noise = tl.reshape(
            four_normals(seed, quad_in_row, trajectory, anchor + first_anchor, level_and_step), (QUADS, 4)
        )
        state += c * noise
        weighted = controlled & (row[:, None] < weighted_rows)
        noise_sum += d * tl.load(weights + anchor[:, None] * dim + column, mask=weighted, other=1.0) * noise
    # Triton does not promise that the thread which stores an element is the only one to load it.
    tl.debug_barrier()
    tl.store(x + offset, state, mask=inside)
    tl.store(control + offset, noise_sum, mask=controlled)
