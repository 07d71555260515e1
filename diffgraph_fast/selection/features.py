"""Functions of the columns, for regressing one column on others and for comparing what is left."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..helpers.screening import BLOCK_CELLS, orthonormalised
from ..kernels.rows import row_products
from ..prepare.covariates import Covariates
from ..prepare.marginals import Floats, are_lumpy, bounded, normal_scores, standardised
from .background import Background

Columns = tuple[int, ...]

_MAX_TERMS = 12
# Regressions may spend one degree of freedom in this many on each kind of term.
_ROWS_PER_ADDITIVE_TERM, _ROWS_PER_PRODUCT = 6, 16
_MAX_ADDITIVE_TERMS, _MAX_PRODUCTS = 240, 90
_LEAST_RIDGE = 1e-6


class Part(NamedTuple):
    """Fits a regression on part of a table with gaps."""

    rows: Tensor  # (B, n): 1 where it is fitted
    given: Tensor  # (B, G): which of the given columns it uses
    ends: Tensor  # (B, E): the columns that it is about, which the background must leave out


class Features:
    """For each column, orthonormal functions of rising roughness. The first is its normal score.

    They are zero in gaps, and have the covariates taken out. `seen` is (D, n), or None without gaps.
    """

    def __init__(self, X: Floats, covariates: Covariates | None = None) -> None:
        self.rows, self.dim = X.shape
        seen = ~np.isnan(X.T)
        self.seen = None if seen.all() else torch.from_numpy(seen.astype(np.float32, order="C"))
        self.is_adjusted, self._seen_share = covariates is not None, float(seen.mean())
        # The share of any rows' degrees of freedom that the covariates leave.
        self.free_share = 1.0 if covariates is None else max(1 - covariates.terms / self.rows, 0.0)
        self.terms = min(max(round(self.rows**0.3), 2), _MAX_TERMS)
        self.max_given = min(self.rows // _ROWS_PER_ADDITIVE_TERM, _MAX_ADDITIVE_TERMS)
        self.basis = torch.from_numpy(np.zeros((self.dim, self.terms, self.rows), dtype=np.float32))
        self.lumpy = self.basis.new_zeros(self.dim, dtype=torch.bool)
        step = max(BLOCK_CELLS // (4 * self.terms * self.rows), 1)
        untied = normal_scores(np.arange(float(self.rows))[:, None]).T
        of_untied = self._functions(untied, None)
        for first in range(0, self.dim, step):
            block = slice(first, first + step)
            scores = np.ascontiguousarray(normal_scores(X[:, block]).T)
            if covariates is None and (np.sort(scores, axis=1) == untied).all():
                # Without ties every column holds the same scores, in another order.
                places = torch.from_numpy(scores.argsort(axis=1))[:, None].expand(-1, self.terms, -1)
                self.basis[block].scatter_(2, places, of_untied.expand_as(places))
            else:
                self.lumpy[block] = torch.from_numpy(are_lumpy(scores.T))
                self.basis[block] = self._functions(scores, covariates and covariates.at(slice(None), block))
        self.design = functools.cache(self._design)

    def _functions(self, scores: Floats, covariates: Covariates | None) -> Tensor:
        functions = np.polynomial.chebyshev.chebvander(bounded(scores), self.terms)[..., 1:]
        functions[..., 0] = scores
        functions = standardised(functions.swapaxes(1, 2))
        if covariates is not None:
            functions = covariates.residuals(functions, ~np.isnan(scores))
        return orthonormalised(torch.from_numpy(functions)).float()

    def complete(self, columns: Tensor) -> Tensor | None:
        """(B, n): 1 in the rows that have all of `columns`, (B, C). None if the table has no gaps."""
        return None if self.seen is None else self.seen[columns].prod(dim=1)

    def _design(self, count: int) -> tuple[Tensor, Tensor]:
        """The regressors for `count` given columns, as rows of (position among those, function).

        They are each column's functions, and then products: the last of the first list times the second.
        """
        rows = int(self.rows * self.free_share * self._seen_share ** (2 + (count + 1) // 2))
        terms = min(
            max(min(rows // _ROWS_PER_ADDITIVE_TERM, _MAX_ADDITIVE_TERMS) // max(count, 1), 1), self.terms
        )
        first, second = list(itertools.product(range(count), range(terms))), []
        budget = min(rows // _ROWS_PER_PRODUCT, _MAX_PRODUCTS)
        for order in range(min(terms, 6)):
            budget -= count * (count - 1) // 2 * (order + 1)
            if budget < 0:
                break
            for (k, m), a in itertools.product(itertools.combinations(range(count), 2), range(order + 1)):
                first.append((k, a))
                second.append((m, order - a))
        return torch.tensor(first, device="cpu").long().view(-1, 2), torch.tensor(
            second, device="cpu"
        ).long().view(-1, 2)

    def batches(
        self, jobs: Sequence[tuple[Columns, ...]], background: Background | None
    ) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Jobs of (columns, given, ...) that can be worked on together: their numbers, columns and given."""
        by_size = defaultdict(list)
        for number, job in enumerate(jobs):
            by_size[len(job[1])].append(number)
        for size, numbers in by_size.items():
            width = (
                2 * self.terms + len(self.design(size)[0]) + (0 if background is None else background.terms)
            )
            step = max(2 * BLOCK_CELLS // (width * self.rows), 1)
            for first in range(0, len(numbers), step):
                some = numbers[first : first + step]
                columns, given = (
                    torch.tensor([jobs[k][part] for k in some], device="cpu").long() for part in (0, 1)
                )
                yield some, columns, given

    def picked(self, columns: Tensor, functions: Tensor) -> Tensor:
        """(B, m, n) from columns and functions whose shapes broadcast to (B, ...)."""
        places = columns * self.terms + functions
        return self.basis.flatten(0, 1).index_select(0, places.flatten()).view(len(places), -1, self.rows)

    def residuals(
        self,
        columns: Tensor,
        terms: int,
        given: Tensor,
        background: Background | None,
        part: Part | None = None,
    ) -> tuple[Tensor, Tensor]:
        """What regression leaves of the columns' first functions, (B, C, terms, n), and its freedom, (B,)."""
        left = self.picked(columns[..., None], torch.arange(terms, device="cpu"))
        shape, parts = (*columns.shape, terms, self.rows), []
        if given.shape[1]:
            first, second = self.design(given.shape[1])
            parts.append(self.picked(given[:, first[:, 0]], first[:, 1]))
            if len(second):
                products = parts[0][:, -len(second) :].mul_(self.picked(given[:, second[:, 0]], second[:, 1]))
                products -= products.mean(dim=2, keepdim=True)
            if part is not None:
                used = part.given[:, first[:, 0]]
                used[:, len(first) - len(second) :] &= part.given[:, second[:, 0]]
                parts[0] *= used[..., None]
        if background is not None:
            parts.append(
                background.without(torch.cat([columns if part is None else part.ends, given], dim=1))
            )
        if part is not None:
            parts.append(left.new_ones(len(left), 1, self.rows))
        free = self.free_share * (self.rows if part is None else part.rows.sum(dim=1)) - int(part is None)
        if not parts:
            return left.view(shape), left.new_full((len(left),), max(float(free), 1))
        design = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        fitted = design if part is None else design * part.rows[:, None]
        gram = row_products(fitted).double()
        count = gram.diagonal(dim1=1, dim2=2).count_nonzero(dim=1)
        slopes = torch.cholesky_solve(row_products(fitted, left).double(), _ridged_root(gram))
        left.baddbmm_(slopes.float().mT, design, alpha=-1)
        return left.view(shape), (free - count).clamp(min=1)


def _ridged_root(gram: Tensor) -> Tensor:
    """Cholesky factors, each with the least ridge that outweighs the rounding of its float32 sums."""
    powers = gram.diagonal(dim1=1, dim2=2)
    ridge = _LEAST_RIDGE * (powers + 1)
    powers += ridge
    while (result := torch.linalg.cholesky_ex(gram)).info.any():
        ridge *= 10
        powers += ridge * (result.info > 0)[:, None]
    return result.L
