"""The normal scores that the independence tests, the weights and the comparisons all read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .covariates import Covariates
from .marginals import Ranks, Singles


class Scores(NamedTuple):
    values: Singles  # (D, n), with tied values at their middle rank and NaN for missing ones
    is_discrete: NDArray[np.bool_]  # (D,)
    covariates: Covariates | None = None  # what every function of a column must still be regressed on
    # (D,): a category's number of levels, and 0 for other columns. A category's values are its codes.
    level_counts: NDArray[np.intp] | None = None

    @classmethod
    def of(cls, ranks: Ranks, covariates: Covariates | None = None) -> "Scores":
        return cls(ranks.normal_scores().T.astype(np.float32), ranks.are_discrete(), covariates)

    def with_categories(self, codes: NDArray, level_counts: NDArray[np.intp]) -> "Scores":
        """`codes` is (n, D)."""
        if not (coded := level_counts > 0).any():
            return self
        values = np.where(coded[:, None], codes.T, self.values).astype(np.float32, order="C")
        return Scores(values, self.is_discrete | coded, self.covariates, level_counts)

    @property
    def levels(self) -> NDArray[np.intp]:
        return np.zeros(len(self.values), dtype=np.intp) if self.level_counts is None else self.level_counts

    def has_category(self, pairs: NDArray[np.int64]) -> NDArray[np.bool_]:
        return np.asarray(self.levels[pairs].any(axis=1))

    @property
    def free_share(self) -> float:
        """The share of the rows' degrees of freedom that the covariates leave."""
        return 1.0 if self.covariates is None else max(1 - self.covariates.terms / self.values.shape[1], 0.0)

    def seen(self) -> NDArray[np.bool_] | None:
        """(D, n): which values were observed, or None if all were."""
        missing = np.isnan(self.values)
        return ~missing if missing.any() else None

    def at(self, rows: NDArray | slice, columns: NDArray | slice = slice(None)) -> "Scores":
        covariates = self.covariates and self.covariates.at(rows, columns)
        counts = None if self.level_counts is None else self.level_counts[columns]
        return Scores(
            np.ascontiguousarray(self.values[columns][:, rows]), self.is_discrete[columns], covariates, counts
        )
