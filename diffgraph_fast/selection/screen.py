"""A quick look at every pair at once, from each column's residuals given its own neighbours."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..helpers.screening import affordable_sizes, best_of_each_column, orthonormalised, strongest_partners
from .background import Background
from .features import Columns, Features
from .independence import group_sizes
from .separators import Pair

_PARTNERS = 6
_LEVEL = 0.05


class Screen:
    def __init__(self, features: Features, background: Background | None) -> None:
        self._features, self._background = features, background
        self._sizes = affordable_sizes(group_sizes(features), features.dim, features.rows)
        self._given: list[Columns | None] = [None] * features.dim
        self._changed = features.basis.new_zeros(features.dim, dtype=torch.bool)
        self._residuals = features.basis.new_empty(features.dim, self._sizes[-1], features.rows)
        self._pairs, self._merits = (
            features.basis.new_zeros(0, 2, dtype=torch.long),
            features.basis.new_zeros(0),
        )

    def residuals(self, neighbours: list[Columns]) -> Tensor:
        """(D, n): of the normal scores. Only columns whose neighbours have changed are regressed again."""
        jobs = [((column,), given) for column, given in enumerate(neighbours) if given != self._given[column]]
        for _, columns, given in self._features.batches(jobs, self._background):
            left, _ = self._features.residuals(columns, self._sizes[-1], given, self._background)
            self._residuals[columns[:, 0]], self._changed[columns[:, 0]] = orthonormalised(left[:, 0]), True
        self._given = list(neighbours)
        return self._residuals[:, 0]

    def pairs(
        self, neighbours: list[Columns], edges: list[Pair], advance: Callable[[float], object]
    ) -> list[Pair]:
        """Each column's best partners outside `edges`. Chance gives a column about one."""
        self.residuals(neighbours)
        changed, self._changed = self._changed, torch.zeros_like(self._changed)
        level = min(_LEVEL, 1 / len(changed))
        excluded = self._pairs.new_tensor(edges).view(-1, 2)
        pairs, merits = strongest_partners(
            self._residuals, self._sizes, level, _PARTNERS, changed, excluded, advance
        )
        kept = ~changed[self._pairs].any(dim=1)
        pairs, merits = torch.cat([self._pairs[kept], pairs]), torch.cat([self._merits[kept], merits])
        kept = best_of_each_column(pairs, merits, _PARTNERS)
        self._pairs, self._merits = pairs[kept], merits[kept]
        return list(map(tuple, self._pairs.tolist()))
