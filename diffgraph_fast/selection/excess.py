"""The default rule, which judges a pair by its excess: what its mean |H| has above its floor."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..helpers.trouble import Note, Terms
from .pairs import PairView, Values

# The variance of |z| over its squared mean, for a normal z.
_HALF_NORMAL = math.pi / 2 - 1
# How far the floor may be too low, and the chance that sampling error alone lifts any pair clear of it.
_FLOOR_MARGIN, _FALSE_ALARM = 1.15, 0.01
# Strengths are on the scale of a partial correlation. The floor leaves out the model's own error, so it
# cannot vouch for less than the first; and it should not hide the second.
_NEGLIGIBLE, _WORTH_FINDING = 0.01, 0.1
_TINY = 1e-30


class _Level(NamedTuple):
    excess: Values
    scale: Values  # sqrt(H_ii H_jj), each averaged over the anchors
    floor: Values
    noise: Values  # the variance of mean |H| over the floor, for a pair with no edge


class Excess:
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

    def scores(self, sharp: bool = False) -> NDArray[np.float64]:
        """`size` in standard deviations above the average pair's. An unlisted pair counts as zero.

        `sharp` also divides a level's weight by its noise variance, which is how much it blurs the graph.
        That suits a model that is as accurate at low levels as at high ones.
        """
        size, total = self.size.astype(np.float64), max(self._pairs.total, 1)
        if sharp:
            weights = self.weights / np.square(self._pairs.stats.noise) / self._curvature.mean(axis=1)
            size = np.sum([weight * self._level(k).excess for k, weight in enumerate(weights)], axis=0)
        mean = size.sum() / total
        variance = size @ size / total - mean**2
        return (size - mean) / math.sqrt(variance) if variance > 1e-12 * mean**2 else np.zeros_like(size)

    def edges(self) -> tuple[NDArray[np.bool_], Note | None]:
        """The pairs that are clear and large, and a note if the floor hides most of the large ones."""
        first, second = self._pairs.first, self._pairs.second
        strongest = np.zeros(self._pairs.dim, dtype=np.float32)
        for ends in (first, second):
            np.maximum.at(strongest, ends, self.strength)
        # Noise blurs two links into a faint third. That is weak beside its ends' own links, and a real one
        # in a quiet part of the graph is not.
        large = self.strength > np.maximum(strongest[first], strongest[second]) / 2
        large |= self.size > _two_means_cut(self.size, self._pairs.total)
        edges = large & self.clear & (self.strength > _NEGLIGIBLE)
        stats = self._pairs.stats
        needed = self.trajectories_needed(stats.n_anchors)
        if needed <= stats.n_trajectories or 2 * edges.sum() > large.sum():
            return edges, None
        return edges, Note(
            f"sampling error hides {'some' if edges.any() else 'any'} edges here: {stats.n_trajectories:,} "
            f"trajectories cannot show a partial correlation of {_WORTH_FINDING}",
            Terms(
                f"about n_trajectories={needed} would, or more anchors or higher levels may",
                f"about {needed:,} would; use more --anchors",
            ),
        )

    def trajectories_needed(self, anchors: int) -> int:
        """How many would lift a typical pair that is worth finding clear of its floor, with these anchors."""
        spread = math.sqrt(_HALF_NORMAL / anchors) / 3
        # One standard deviation more than the cut, so that most such pairs pass it.
        ratio = _FLOOR_MARGIN * (1 + (self._least_z + 1) * spread / self._precisions.sum()) ** 3
        floor = float(np.average(self._floors, weights=self._precisions))
        factor = (ratio * floor / _WORTH_FINDING) ** 2
        return math.ceil(float(f"{factor * self._pairs.stats.n_trajectories:.2g}"))


def _two_means_cut(values: Values, total: int) -> float:
    """The top of the lower cluster in the best 2-means of `values`, padded with zeros to `total`."""
    falling = np.sort(values)[::-1]
    if len(falling) < total:
        falling = np.append(falling[falling > 0], np.float32(0))
    if len(falling) < 2:
        return math.inf
    above = np.arange(1.0, len(falling))
    between = np.cumsum(falling[:-1], dtype=np.float64) - above * (values.sum(dtype=np.float64) / total)
    return float(falling[1 + np.argmax(np.square(between) / (above * (total - above)))])
