"""The weight, sign and nonlinearity of each edge. Regressions on the rows give the first two."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from ..engine.stats import Stats
from ..engine.views import entries_of
from ..prepare.marginals import Floats
from ..prepare.scores import Scores
from .associations import associations
from .regressions import Regressions, can_use_all_columns
from .shapes import CURVED_Z, shape_terms, sign_changes

# A Hessian entry has a steady sign if its mean is this share of its mean size: nine tenths of |H| has that
# sign.
_STEADY = 0.8
_LEAST_PULL = 0.02
# An edge with this confidence cannot be linear if its weight is within this many standard errors of zero.
_SURE, _NO_WEIGHT = 0.999, 2.0


class RowEvidence(NamedTuple):
    """What the regressions say of each pair."""

    weights: Floats
    errors: Floats  # the standard error of Fisher's z
    freedom: Floats
    is_curved: NDArray[np.bool_]
    changes_sign: NDArray[np.bool_]
    curvature: Floats  # the size of the nonlinear terms, on the scale of a weight

    @classmethod
    def of(
        cls,
        sample: Scores,
        pairs: NDArray[np.int64],
        is_confounded: bool,
        tests_shapes: bool,
        whole: Scores | None = None,
    ) -> "RowEvidence":
        """Categories are judged in the `sample`, and numbers in the `whole` table if that has more rows."""
        scores = whole or sample
        weights, errors, freedom, curvature = np.zeros((4, len(pairs)))
        is_curved, changes_sign = np.zeros((2, len(pairs)), dtype=bool)
        for place, association in associations(sample, pairs, is_confounded):
            weights[place], freedom[place] = association.strength(), association.freedom
            errors[place] = association.freedom**-0.5
        if len(numeric := np.flatnonzero(~scores.has_category(pairs))):
            regressions = Regressions(
                scores, pairs, can_use_all_columns(scores, is_confounded), is_confounded
            )
            for ends in regressions.blocks():
                at = numeric[ends.block]
                weights[at], freedom[at] = ends.weights, ends.freedom
                errors[at] = np.sqrt(regressions.variances(ends.influence(), ends) + ends.between_imputations)
                if tests_shapes:
                    terms = shape_terms(ends)
                    means = terms.sum(axis=2) / np.maximum(ends.used.sum(axis=1), 1)
                    curvature[at] = np.linalg.norm(means, axis=0)
                    is_curved[at] = (means**2 > CURVED_Z**2 * regressions.variances(terms, ends)).any(axis=0)
                    if len(chosen := np.flatnonzero(is_curved[at])):
                        changes_sign[at[chosen]] = sign_changes(ends, chosen)
        return cls(weights, errors, freedom, is_curved, changes_sign, curvature)

    def weight_columns(self, signs: Floats) -> tuple[Floats, ...]:
        """An `Edge`'s weight, the two ends of its interval, and its pull."""
        fisher, reach = np.arctanh(self.weights), stdtrit(self.freedom, 0.975) * self.errors
        pulls = np.hypot(self.weights, self.curvature * (signs == 0)).clip(min=_LEAST_PULL)
        return self.weights, np.tanh(fisher - reach), np.tanh(fisher + reach), pulls


class Shapes(NamedTuple):
    signs: Floats  # 0 where the sign varies
    nonlinearities: Floats

    @classmethod
    def of_hessian(cls, stats: Stats, pairs: NDArray[np.int64]) -> "Shapes":
        """The nonlinearity is the share of an entry's mean square that varies, beyond Monte Carlo error."""
        mean, mean_abs, std_abs = (entries_of(stats, name, pairs) for name in ("mean", "mean_abs", "std_abs"))
        tiny, steady = np.finfo(float).tiny, np.square(mean).sum(axis=0)
        balance, whole = (
            mean.sum(axis=0) / (mean_abs.sum(axis=0) + tiny),
            (mean_abs**2 + std_abs**2).sum(axis=0),
        )
        if stats.floor is not None:
            error = np.pi / 2 * np.square(entries_of(stats, "floor", pairs)).sum(axis=0)
            whole = np.maximum(whole - error, steady)
        return cls(np.sign(balance) * (np.abs(balance) >= _STEADY), (1 - steady / (whole + tiny)).clip(0, 1))

    def checked(
        self,
        rows: RowEvidence,
        confidences: Floats,
        in_interaction: NDArray[np.bool_],
        is_discrete: NDArray[np.bool_],
    ) -> "Shapes":
        """The regression's sign, and no nonlinearity that the rows do not confirm."""
        has_no_weight = np.abs(np.arctanh(rows.weights)) < _NO_WEIGHT * rows.errors
        varies = rows.changes_sign | (has_no_weight & (rows.is_curved | (confidences > _SURE)))
        varies |= in_interaction & (self.signs == 0)
        # Between discrete columns even a linear link looks curved.
        shares = self.nonlinearities * (varies | in_interaction | (rows.is_curved & ~is_discrete))
        # The model's penalty can flatten a weak link whose sign varies, so the rows give a lower bound.
        least = varies * rows.curvature**2 / (rows.curvature**2 + rows.weights**2 + 1e-12)
        return Shapes(np.where(varies, 0, np.sign(rows.weights)), np.maximum(shares, least))
