"""The noise of ``kernels/philox.py``, drawn where it is used."""

import triton
import triton.language as tl


@triton.jit
def _box_muller(radial: tl.tensor, angular: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    uniform = ((radial >> 9).to(tl.float32) + 0.5) * (1.0 / 8388608.0)
    radius = tl.sqrt(-2.0 * tl.log(uniform))
    # Signed, the angle lies in [-pi, pi), where float32 rounds it half as much.
    angle = (angular.to(tl.int32, bitcast=True) >> 8).to(tl.float32) * (6.283185307179586 / 16777216.0)
    return radius * tl.cos(angle), radius * tl.sin(angle)


@triton.jit
def four_normals(
    seed: tl.tensor, quad: tl.tensor, trajectory: tl.tensor, anchor: tl.tensor, level_and_step: tl.tensor
) -> tl.tensor:
    """The counters' common shape, and then (2, 2): the four coordinates of each quad."""
    # The counters must be 32 bits wide: wider ones select another generator.
    zero = tl.zeros_like(quad + trajectory).to(tl.uint32)
    word0, word1, word2, word3 = tl.philox(
        seed,
        zero + quad.to(tl.uint32),
        zero + trajectory.to(tl.uint32),
        zero + anchor.to(tl.uint32),
        zero + level_and_step.to(tl.uint32),
    )
    z0, z1 = _box_muller(word0, word1)
    z2, z3 = _box_muller(word2, word3)
    return tl.join(tl.join(z0, z2), tl.join(z1, z3))
