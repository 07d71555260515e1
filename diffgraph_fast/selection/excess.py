"""The default rule, which judges a pair by its excess: what its mean |H| has above its floor."""

import math

import numpy as np
from numpy.typing import NDArray

from ..engine.signal import WORTH_FINDING, Signal
from ..helpers.trouble import Note, Terms
from .two_means import best_cut

# Strengths are on the scale of a partial correlation. The floor leaves out the model's own error, so it
# cannot vouch for less than this.
_NEGLIGIBLE = 0.01


class Excess(Signal):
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
        """The pairs that are clear and large, and a note if the result is in doubt."""
        first, second = self._pairs.first, self._pairs.second
        strongest = np.zeros(self._pairs.dim, dtype=np.float32)
        for ends in (first, second):
            np.maximum.at(strongest, ends, self.strength)
        # Noising the data turns a path i - k - j into a faint link between i and j. Such a link is weak
        # beside the other links of i and j, whereas a true link between two weakly connected variables is
        # not.
        large = self.strength > np.maximum(strongest[first], strongest[second]) / 2
        large |= self.size > best_cut(self.size, self._pairs.total)
        edges = large & self.clear & (self.strength > _NEGLIGIBLE)
        stats = self._pairs.stats
        needed = self.trajectories_needed(stats.n_anchors)
        if needed <= stats.n_trajectories or 2 * edges.sum() > large.sum():
            return edges, self._crowding(edges)
        draws, sampler = (
            ("probes", "sampler='probes', ") if stats.sampler == "probes" else ("trajectories", "")
        )
        return edges, Note(
            f"sampling error hides {'some' if edges.any() else 'any'} edges here: {stats.n_trajectories:,} "
            f"{draws} cannot show a partial correlation of {WORTH_FINDING}",
            Terms(
                f"about {sampler}n_trajectories={needed} would, or more anchors or higher levels may",
                f"about {needed:,} would; use more --anchors",
            ),
        )

    def _crowding(self, edges: NDArray[np.bool_]) -> Note | None:
        """A model's own error gives a continuum of strengths, whose top passes for edges."""
        if not edges.any():
            return None
        rivals = self.clear & ~edges & (self.strength > np.median(self.strength[edges]) / 2)
        if rivals.sum() <= edges.sum():
            return None
        return Note(
            f"the {edges.sum():,} edges do not stand apart: {rivals.sum():,} other pairs are over half as "
            "strong as the median edge, so the edges may be the model's own error",
            "train on more data, or keep only the edges that a second, separately trained model shares",
        )
