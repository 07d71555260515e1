"""What stands above the floor of sampling error: each pair's excess, and the weight of each level."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .views import PairView, Values

# The variance of |z| over its squared mean, for a normal z.
_HALF_NORMAL = math.pi / 2 - 1
# How far the floor may be too low, and the chance that sampling error alone lifts any pair clear of it.
_FLOOR_MARGIN, _FALSE_ALARM = 1.15, 0.01
# On the scale of a partial correlation, a strength that the floor should not hide.
WORTH_FINDING = 0.1
_TINY = 1e-30


class _Level(NamedTuple):
    excess: Values
    scale: Values  # sqrt(H_ii H_jj), each averaged over the anchors
    floor: Values
    noise: Values  # the variance of mean |H| over the floor, for a pair with no edge


class Signal:
    """Each pair's excess, pooled over the levels.

    Attributes
    ----------
    weights : (M,)
        A level counts by the size of what stands above its floor, times that part's share of the whole.
    strength : (pairs,)
        Relative to the two variables' own curvatures, as a partial correlation is.
    size : (pairs,)
        Relative to the typical variable's curvature.
    clear : (pairs,)
        Whether sampling error cannot explain it.
    """

    def __init__(self, pairs: PairView) -> None:
        self._pairs = pairs
        # Curvature falls with the level. The sampler can miss that of a still variable at the lowest ones.
        falling = np.argsort(pairs.stats.noise)[::-1]
        self._curvature = np.abs(pairs.diagonal) + np.float32(_TINY)
        self._curvature[falling] = np.maximum.accumulate(self._curvature[falling])

        positions = range(len(falling))
        signal, noise, self._floors = np.array([self._powers(position) for position in positions]).T
        # No level's test may drown the others', since each guards against a chance outlier in the rest.
        self._precisions = 1 / (self._floors + np.median(self._floors) + _TINY)
        self._precisions /= np.linalg.norm(self._precisions)
        self.weights = signal**1.5 / (signal + noise + _TINY) if signal.any() else self._precisions.copy()
        self.weights /= self.weights.sum()

        self.strength, self.size, z = np.zeros((3, len(pairs.first)), dtype=np.float32)
        for position in positions:
            level, weight = self._level(position), float(self.weights[position])
            self.strength += weight * level.excess / level.scale
            self.size += level.excess * (weight / float(self._curvature[position].mean()))
            # Wilson and Hilferty's cube root makes a mean of magnitudes near normal.
            ratio = (1 + level.excess / level.floor) / _FLOOR_MARGIN
            spread = np.sqrt(level.noise) / 3
            z += float(self._precisions[position]) * ((np.cbrt(ratio) - 1) / spread + spread)
        self._least_z = -float(ndtri(_FALSE_ALARM / max(len(z), 1)))
        self.clear = z > self._least_z

    def _level(self, position: int) -> _Level:
        pairs, anchors = self._pairs, self._pairs.stats.n_anchors
        mean_abs, std_abs, floor = (pairs.values(name, position) for name in ("mean_abs", "std_abs", "floor"))
        roots = np.sqrt(self._curvature[position])
        # Where a few anchors hold most of |H|, its mean is worth that few.
        unevenness = np.clip((1 + np.square(std_abs / (mean_abs + _TINY))) * (2 / math.pi), 1, anchors)
        scale = roots[pairs.first] * roots[pairs.second]
        return _Level(mean_abs - floor, scale, floor + _TINY, unevenness * (_HALF_NORMAL / anchors))

    def _powers(self, position: int) -> tuple[float, float, float]:
        """The mean squares of the real excess and of its noise, and the mean floor, as strengths."""
        level = self._level(position)
        floor, count = level.floor / level.scale, max(len(level.floor), 1)
        noise = np.sum(level.noise * np.square(floor), dtype=np.float64) / count
        whole = np.sum(np.square(level.excess / level.scale), dtype=np.float64) / count
        return max(float(whole - noise), 0.0), float(noise), float(floor.sum(dtype=np.float64)) / count

    def trajectories_needed(self, anchors: int) -> int:
        """How many would lift a typical pair that is worth finding clear of its floor, with these anchors."""
        spread = math.sqrt(_HALF_NORMAL / anchors) / 3
        # One standard deviation more than the cut, so that most such pairs pass it.
        ratio = _FLOOR_MARGIN * (1 + (self._least_z + 1) * spread / self._precisions.sum()) ** 3
        floor = float(np.average(self._floors, weights=self._precisions))
        factor = (ratio * floor / WORTH_FINDING) ** 2
        return math.ceil(float(f"{factor * self._pairs.stats.n_trajectories:.2g}"))
