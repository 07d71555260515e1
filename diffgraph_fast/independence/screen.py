"""Screens all pairs for missing edges, by the correlations of each column's residuals on its neighbours."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..helpers.memory import large_zeros
from ..numerics.least_squares import orthonormalised
from ..numerics.screening import affordable_sizes, best_of_each_column, strongest_partners
from ..numerics.widths import NARROW
from .basis import Basis, Columns, Subset
from .factors import Confounders
from .gcm import group_sizes
from .separators import Pair

_PARTNERS = 6
# The level of a screen, and the partners that chance may give a column of a wide table.
_LEVEL, _CHANCE_PARTNERS = 0.05, 0.3
# A column with this many neighbours is well connected, and gets this many partners among others like it.
_WELL_CONNECTED, _FEW_PARTNERS = 3, 2


class Screen:
    def __init__(self, basis: Basis, confounders: Confounders | None, only_linear: bool = False) -> None:
        self._basis, self._confounders = basis, confounders
        self._level = _LEVEL if basis.dim <= NARROW else _CHANCE_PARTNERS / basis.dim
        sizes = group_sizes(basis)
        sizes += [max(basis.widths)] * (max(basis.widths) > sizes[-1])
        self._sizes = [1] if only_linear else affordable_sizes(sizes, basis.dim, basis.rows)
        self._given: list[Columns | None] = [None] * basis.dim
        self._changed = basis.functions.new_zeros(basis.dim, dtype=torch.bool)
        self._residuals = large_zeros(basis.functions, basis.dim, self._sizes[-1], basis.rows)
        self._pairs, self._merits = (
            basis.functions.new_zeros(0, 2, dtype=torch.long),
            basis.functions.new_zeros(0),
        )

    def residuals(self, neighbours: list[Columns]) -> Tensor:
        """(D, n): of the normal scores. Only columns whose neighbours have changed are regressed again."""
        jobs = [((column,), given) for column, given in enumerate(neighbours) if given != self._given[column]]
        for _, columns, given in self._basis.batches(jobs, self._confounders):
            rows = self._basis.complete(torch.cat([columns, given], dim=1))
            part = None if rows is None else Subset(rows, given >= 0, columns)
            left, _ = self._basis.residuals(columns, self._sizes[-1], given, self._confounders, part)
            left = left if rows is None else left * rows[:, None, None]
            self._residuals[columns[:, 0]], self._changed[columns[:, 0]] = orthonormalised(left[:, 0]), True
        self._given = list(neighbours)
        return self._residuals[:, 0]

    def pairs(
        self, neighbours: list[Columns], edges: list[Pair], advance: Callable[[float], object]
    ) -> list[Pair]:
        """Each column's best partners outside `edges`."""
        self.residuals(neighbours)
        changed, self._changed = self._changed, torch.zeros_like(self._changed)
        excluded = self._pairs.new_tensor(edges).view(-1, 2)
        pairs, merits = strongest_partners(
            self._residuals, self._sizes, self._level, _PARTNERS, changed, excluded, advance
        )
        kept = ~changed[self._pairs].any(dim=1)
        pairs, merits = torch.cat([self._pairs[kept], pairs]), torch.cat([self._merits[kept], merits])
        kept = best_of_each_column(pairs, merits, _PARTNERS)
        self._pairs, self._merits = pairs[kept], merits[kept]
        return list(map(tuple, self._pairs.tolist()))

    @functools.cached_property
    def marginal_pairs(self) -> list[Pair]:
        """Each column's best partners with nothing given. The residuals of near copies do not show theirs."""
        functions, everything = self._basis.functions[:, : self._sizes[-1]], torch.ones_like(self._changed)
        pairs, _ = strongest_partners(
            functions, self._sizes, self._level**2, _PARTNERS, everything, self._pairs[:0]
        )
        return list(map(tuple, pairs.tolist()))

    def among_well_connected(self, degrees: list[int], edges: list[Pair]) -> list[Pair]:
        """Strong marginal pairs among columns with several neighbours, whose residuals can hide an edge."""
        counts = self._pairs.new_tensor(degrees)
        chosen = counts.argsort(descending=True, stable=True)[
            : min(int((counts >= _WELL_CONNECTED).sum()), len(counts) // 3)
        ]
        places = torch.full_like(counts, -1).index_copy_(0, chosen, torch.arange(len(chosen), device="cpu"))
        excluded = places[self._pairs.new_tensor(edges).view(-1, 2)]
        functions = self._basis.functions[chosen, : self._sizes[-1]]
        pairs, _ = strongest_partners(
            functions,
            self._sizes,
            self._level,
            _FEW_PARTNERS,
            chosen >= 0,
            excluded[(excluded >= 0).all(dim=1)],
        )
        return list(map(tuple, chosen[pairs].sort(dim=1).values.tolist()))
