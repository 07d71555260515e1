"""A basis expansion of each column, and regressions of columns on the expansions of others."""

import copy
import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..helpers.memory import BLOCK_CELLS
from ..numerics.least_squares import LeastSquares, orthonormalised
from ..prepare.marginals import chebyshev_functions, standardised
from ..prepare.scores import Scores
from .factors import Confounders
from .strata import Strata

Columns = tuple[int, ...]

_MAX_TERMS = 12
# A regression needs this many rows for each additive term and for each product, and has at most so many.
_ROWS_PER_ADDITIVE_TERM, _ROWS_PER_PRODUCT = 6, 16
_MAX_ADDITIVE_TERMS, _MAX_PRODUCTS = 240, 90


class Subset(NamedTuple):
    """The part of an incomplete table that each of B regressions is fitted on."""

    rows: Tensor  # (B, n): 1 for the rows that are used
    given: Tensor  # (B, G): which of the given columns are used
    ends: Tensor  # (B, E): the columns under test, which the confounders must leave out


class Basis:
    """Orthonormal `functions` of each column, (D, terms, n): its normal score, then ones of rising degree.

    They are zero where a value is missing, and have the covariates regressed out. `seen`, (D, n), is 1 for
    observed values, or None for a complete table. A category's functions are the contrasts of its levels,
    which are only ever used all together. `widths` has their number for each column, and 0 for other columns.
    """

    def __init__(self, scores: Scores) -> None:
        (self.dim, self.rows), seen = scores.values.shape, scores.seen()
        self.seen = None if seen is None else torch.from_numpy(seen.astype(np.float32))
        self._seen_share = 1.0 if seen is None else float(seen.mean())
        self.is_adjusted, self.free_share = scores.covariates is not None, scores.free_share
        self.is_discrete = torch.from_numpy(scores.is_discrete.copy())
        self.terms = min(max(round(self.rows**0.3), 2), _MAX_TERMS)
        self.max_given = min(self.rows // _ROWS_PER_ADDITIVE_TERM, _MAX_ADDITIVE_TERMS)
        self.max_products = _MAX_PRODUCTS
        self.widths: list[int] = (scores.levels - 1).clip(min=0).tolist()
        most = max(self.terms, *self.widths)
        self.functions = torch.from_numpy(np.zeros((self.dim, most, self.rows), dtype=np.float32))
        step = max(BLOCK_CELLS // (4 * most * self.rows), 1)
        for block in (slice(first, first + step) for first in range(0, self.dim, step)):
            values, _, covariates, _ = scores.at(slice(None), block)
            functions = chebyshev_functions(values.astype(float), self.terms)
            if any(self.widths):
                functions = np.pad(functions, ((0, 0), (0, most - self.terms), (0, 0)))
                for k in np.flatnonzero(widths := self.widths[block]):
                    indicators = np.where(np.isnan(values[k]), np.nan, values[k] == np.arange(most)[:, None])
                    functions[k] = standardised(indicators) * (np.arange(most) < widths[k])[:, None]
            if covariates is not None:
                functions = covariates.residuals(functions, ~np.isnan(values))
            self.functions[block] = orthonormalised(torch.from_numpy(functions))
        # Only a table with categories has this test. It can allow for one label, and no other covariate.
        given = scores.covariates
        is_plain = given is None or (not len(given.shared) and given.own is None)
        self.strata = Strata(scores) if any(self.widths) and is_plain else None
        self.design = functools.cache(self._design)

    def linear(self) -> "Basis":
        """The same functions, with regressions on the normal scores alone."""
        basis = copy.copy(self)
        basis.terms, basis.max_products = 1, 0
        basis.design = functools.cache(basis._design)
        return basis

    def complete(self, columns: Tensor) -> Tensor | None:
        """(B, n): 1 in the rows that have all of `columns`, (B, C). None if the table is complete."""
        return None if self.seen is None else self.seen[columns].prod(dim=1)

    def widths_of(self, columns: Tensor) -> Columns:
        """For a batch of jobs, (B, C), in which they are the same."""
        return tuple(self.widths[column] for column in columns[0].tolist())

    def _design(self, widths: Columns) -> tuple[Tensor, Tensor]:
        """The regressors for columns of these `widths`: an additive model, and products if the rows allow.

        Both results list (position among the given columns, function). The first has the additive terms and
        then each product's first factor, and the second has each product's other factor.
        """
        count = len(widths)
        rows = int(self.rows * self.free_share * self._seen_share ** (2 + (count + 1) // 2))
        terms = min(
            max(min(rows // _ROWS_PER_ADDITIVE_TERM, _MAX_ADDITIVE_TERMS) // max(count, 1), 1), self.terms
        )
        first, second = [(k, a) for k, width in enumerate(widths) for a in range(width or terms)], []
        budget = min(rows // _ROWS_PER_PRODUCT, self.max_products)
        for order in range(min(terms, 6) * (count * (count - 1) // 2 <= budget)):
            products = [
                ((k, a), (m, order - a))
                for (k, m), a in itertools.product(itertools.combinations(range(count), 2), range(order + 1))
                if a < (widths[k] or terms) and order - a < (widths[m] or terms)
            ]
            if (budget := budget - len(products)) < 0:
                break
            first += [own for own, _ in products]
            second += [other for _, other in products]
        return torch.tensor(first, device="cpu").long().view(-1, 2), torch.tensor(
            second, device="cpu"
        ).long().view(-1, 2)

    def batches(
        self, jobs: Sequence[tuple[Columns, ...]], confounders: Confounders | None
    ) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Jobs of (columns, given, ...) that can be worked on together: their numbers, columns and given."""
        by_size = defaultdict(list)
        for number, job in enumerate(jobs):
            by_size[tuple(tuple(self.widths[column] for column in part) for part in job[:2])].append(number)
        for (_, size), numbers in by_size.items():
            width = (
                2 * self.functions.shape[1]
                + len(self.design(size)[0])
                + (0 if confounders is None else confounders.terms)
            )
            step = max(2 * BLOCK_CELLS // (width * self.rows), 1)
            for first in range(0, len(numbers), step):
                some = numbers[first : first + step]
                columns, given = (
                    torch.tensor([jobs[k][subset] for k in some], device="cpu").long() for subset in (0, 1)
                )
                yield some, columns, given

    def picked(self, columns: Tensor, functions: Tensor) -> Tensor:
        """(B, m, n) from columns and functions whose shapes broadcast to (B, ...)."""
        places = columns * self.functions.shape[1] + functions
        return self.functions.flatten(0, 1).index_select(0, places.flatten()).view(len(places), -1, self.rows)

    def residuals(
        self,
        columns: Tensor,
        terms: int,
        given: Tensor,
        confounders: Confounders | None,
        subset: Subset | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The residuals of the columns' first functions, (B, C, terms, n), and their degrees of freedom."""
        targets = self.picked(columns[..., None], torch.arange(terms, device="cpu"))
        shape, blocks = (*columns.shape, terms, self.rows), []
        if given.shape[1]:
            first, second = self.design(self.widths_of(given))
            blocks.append(self.picked(given[:, first[:, 0]], first[:, 1]))
            if len(second):
                products = blocks[0][:, -len(second) :].mul_(
                    self.picked(given[:, second[:, 0]], second[:, 1])
                )
                products -= products.mean(dim=2, keepdim=True)
            if subset is not None:
                used = subset.given[:, first[:, 0]]
                used[:, len(first) - len(second) :] &= subset.given[:, second[:, 0]]
                blocks[0] *= used[..., None]
        if confounders is not None:
            blocks.append(
                confounders.without(torch.cat([columns if subset is None else subset.ends, given], dim=1))
            )
        if subset is not None:
            blocks.append(targets.new_ones(len(targets), 1, self.rows))
        free = self.free_share * (self.rows if subset is None else subset.rows.sum(dim=1)) - int(
            subset is None
        )
        if not blocks:
            return targets.view(shape), targets.new_full((len(targets),), max(float(free), 1))
        design = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
        regression = LeastSquares(design, subset and subset.rows)
        return regression.solve(targets)[1].view(shape), (free - regression.n_regressors).clamp(min=1)
