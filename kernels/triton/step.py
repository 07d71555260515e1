"""The fused step, whose noise never exists as a tensor."""

import triton
import triton.language as tl

from .jit import kernel


@triton.jit
def _box_muller(radial: tl.tensor, angular: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    uniform = ((radial >> 9).to(tl.float32) + 0.5) * (1.0 / 8388608.0)
    radius = tl.sqrt(-2.0 * tl.log(uniform))
    # Signed, the angle lies in [-pi, pi), where float32 rounds it half as much.
    angle = (angular.to(tl.int32, bitcast=True) >> 8).to(tl.float32) * (6.283185307179586 / 16777216.0)
    return radius * tl.cos(angle), radius * tl.sin(angle)


@kernel
def fused_step(
    x: tl.tensor,
    output: tl.tensor,
    control: tl.tensor,
    weights: tl.tensor,
    rows: tl.int64,
    output_rows: tl.int64,
    control_rows: tl.int64,
    weighted_rows: tl.int64,
    has_noise: tl.int32,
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

    state = a * tl.load(x + offset, mask=inside, other=0.0)
    strided = row[:, None] * row_stride + column * column_stride
    predicted = inside & (row[:, None] < output_rows)
    state += b * tl.load(output + strided, mask=predicted, other=0.0).to(tl.float32)
    controlled = inside & (row[:, None] < control_rows)
    noise_sum = tl.load(control + offset, mask=controlled, other=0.0)
    if has_noise != 0:
        anchor = row // trajectories
        # The counters must be 32 bits wide: wider ones select another generator.
        word0, word1, word2, word3 = tl.philox(
            seed,
            quad_in_row.to(tl.uint32),
            (row - anchor * trajectories + first_trajectory).to(tl.uint32),
            (anchor + first_anchor).to(tl.uint32),
            (tl.zeros_like(row) + level_and_step).to(tl.uint32),
        )
        z0, z1 = _box_muller(word0, word1)
        z2, z3 = _box_muller(word2, word3)
        noise = tl.reshape(tl.join(tl.join(z0, z2), tl.join(z1, z3)), (QUADS, 4))
        state += c * noise
        weighted = controlled & (row[:, None] < weighted_rows)
        noise_sum += d * tl.load(weights + anchor[:, None] * dim + column, mask=weighted, other=1.0) * noise
    # Triton does not promise that the thread which stores an element is the only one to load it.
    tl.debug_barrier()
    tl.store(x + offset, state, mask=inside)
    tl.store(control + offset, noise_sum, mask=controlled)
