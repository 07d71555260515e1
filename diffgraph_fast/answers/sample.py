"""The rows that a fit keeps, from which its answers are worked out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..helpers.screening import BLOCK_CELLS
from ..prepare.covariates import Covariates
from ..prepare.marginals import Floats, are_lumpy, normal_scores, standardised

Singles = NDArray[np.float32]


class Sample(NamedTuple):
    scores: Singles  # (D, n): normal scores, with the model's draws in the gaps
    seen: NDArray[np.bool_] | None  # (D, n), or None without gaps
    lumpy: NDArray[np.bool_]
    covariates: Covariates | None
    # False for images, whose pixels have no density, and for the few rows in a pickle of 7b76ea2.
    shows_shapes: bool
    background: bool = False  # whether the tests found dependence that no sparse graph holds

    @classmethod
    def of(
        cls, values: Floats, drawn: NDArray | None, covariates: Covariates | None, shows_shapes: bool
    ) -> "Sample":
        """`values` is (n, D), and `drawn` the same in the model's terms, with its gaps filled."""
        scores = normal_scores(values)
        gaps = np.isnan(scores)
        if has_gaps := gaps.any():
            assert drawn is not None
            scores[gaps] = normal_scores(drawn)[gaps]
        seen = np.ascontiguousarray(~gaps.T) if has_gaps else None
        return cls(scores.T.astype(np.float32, order="C"), seen, are_lumpy(values), covariates, shows_shapes)

    @property
    def free_share(self) -> float:
        return 1.0 if self.covariates is None else 1 - self.covariates.terms / self.scores.shape[1]

    def at(self, rows: NDArray | slice, columns: NDArray) -> "Sample":
        return self._replace(
            scores=self.scores[columns][:, rows],
            seen=None if self.seen is None else self.seen[columns][:, rows],
            lumpy=self.lumpy[columns],
            covariates=self.covariates and self.covariates.at(rows, columns),
        )

    def table(self) -> Floats:
        """(n, D), with NaN in the gaps."""
        return (self.scores if self.seen is None else np.where(self.seen, self.scores, np.nan)).T.astype(
            float
        )

    def adjusted(self) -> Singles:
        """(D, n): standardised, with the covariates taken out."""
        scores = self.scores.copy()
        if self.covariates is not None:
            seen = np.ones(scores.shape, dtype=bool) if self.seen is None else self.seen
            # The draws were made without the covariates' part.
            scores = np.where(
                seen,
                standardised(np.where(seen, self.covariates.residuals(scores[:, None], seen)[:, 0], np.nan)),
                scores,
            )
        for block in np.array_split(scores, -(-scores.size // BLOCK_CELLS)):
            block[:] = standardised(block)
        return scores
