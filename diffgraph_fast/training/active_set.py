"""An active-set solver for the group lasso: it adds the groups that violate the optimality conditions."""

import math
from collections.abc import Callable

import torch
from scipy.special import chdtrc, chdtri
from torch import Tensor
from torch.nn.functional import pad

from ..helpers.memory import BLOCK_CELLS, large_zeros
from ..numerics.least_squares import orthonormalised
from ..numerics.screening import (
    affordable_sizes,
    best_of_each_column,
    crossed_means,
    decoded,
    strongest_partners,
)
from ..numerics.widths import NARROW, UNSCREENED
from .group_lasso import GroupLasso
from .score_matching import K, ScoreMatching

# A pair's terms are penalised in three groups: the linear one, the others of at most second order, and the
# rest. Penalties are in standard errors of a term's gradient when the pair has no edge.
_GROUP_OF_TERM = torch.tensor([0, 1, 2, 2, 1, 1, 2, 2, *[2] * 8], device="cpu")
_GROUP_SIZES = (1, 3, K * K - 4)
_PENALTIES = (2.0, 3.3, 5.2)
# Above this width the bar for entry rises, so that the number of false groups in a column stays the same.
_CHANCE_COLUMNS = 20
# Weak links mostly join columns that have a strong neighbour in common, as the parents of one child do.
# In a narrow table such pairs pay this share of the linear penalty.
_COMMON_NEIGHBOUR_SHARE, _STRONG = 0.3, 1.0
# A narrow table solves for all couplings in each round, so it converges only once reweighting has stopped.
_MAX_ROUNDS, _REWEIGHTED_ROUNDS = 10, 3
# Partners for each column: in the first round, and at most.
_FIRST_PARTNERS, _MOST_PARTNERS = 2, 8
# A column is screened again once its score has changed by this share of its mean square.
_MATERIAL_CHANGE = 0.05
# The solver stops short of the optimum, so only a violation of this many standard errors starts another
# round.
_SERIOUS_VIOLATION = 0.7


def _lengths(terms: Tensor) -> Tensor:
    """(P, 3) from (P, K K)."""
    return (
        terms.new_zeros(len(terms), 3).index_add_(1, _GROUP_OF_TERM.to(terms.device), terms.square()).sqrt_()
    )


class ActiveSet:
    """The nonzero couplings of `loss`, whose sample has `rows` distinct rows.

    Attributes
    ----------
    pairs : (P, 2)
        i < j, in the order in which they entered.
    theta : (P, K K)
        Scaled so that every term's gradient has the same standard error.
    penalties : (P, 3)
    """

    def __init__(self, loss: ScoreMatching, rows: int) -> None:
        self.loss, self._rows = loss, rows
        like = loss.score
        self.pairs = like.new_zeros(0, 2, dtype=torch.long)
        self.theta, self.penalties = like.new_zeros(0, K * K), like.new_zeros(0, 3)
        self._base = like.new_tensor(_PENALTIES) / math.sqrt(rows)
        rarer = min(_CHANCE_COLUMNS / loss.dim, 1)
        chances = [rarer * chdtrc(size, cut**2) for size, cut in zip(_GROUP_SIZES, _PENALTIES, strict=True)]
        self._entry = like.new_tensor(chdtri(_GROUP_SIZES, chances)).sqrt() / like.new_tensor(_PENALTIES)
        self._screen_level = float(chances[0])
        self._screened = torch.zeros_like(like)

    def blocks(self) -> Tensor:
        """(P, K, K), in the basis of the loss."""
        return self.theta.view(-1, K, K) / self.loss.spreads(self.pairs)

    def _penalties_of(self, pairs: Tensor) -> Tensor:
        """(P, 3), raised by how much noisier the gradients now are than on independent normals."""
        ratios = (self.loss.spreads(pairs, plain=False) / self.loss.spreads(pairs)).flatten(1)
        penalties = self._base * (_lengths(ratios) / ratios.new_tensor(_GROUP_SIZES).sqrt()).clamp(min=1)
        if self.loss.dim <= NARROW:
            i, j = self.pairs[self.theta[:, 0].abs() > _STRONG * self._base[0]].T
            strong = self.theta.new_zeros(self.loss.dim, self.loss.dim)
            strong[i, j] = strong[j, i] = 1
            penalties[(strong @ strong)[pairs[:, 0], pairs[:, 1]] > 0, 0] *= _COMMON_NEIGHBOUR_SHARE
        return penalties

    def _solve(self, free: Tensor, held: Tensor, reweight: bool) -> None:
        """Minimise over the `free` groups, (P, 3). `held` are the couplings that the loss has now."""
        if not free.any():
            return
        group_of_term = _GROUP_OF_TERM.to(free.device)
        pair, term = free[:, group_of_term].nonzero().T
        scales = 1 / self.loss.spreads(self.pairs)
        left, right = self.pairs[pair, 0] * K + term // K, self.pairs[pair, 1] * K + term % K
        groups = (free.flatten().cumsum(0) - 1)[3 * pair + group_of_term[term]]
        problem = GroupLasso(self.loss, left, right, scales.flatten(1)[pair, term], held[pair, term])
        start = self.theta[pair, term]
        if reweight:
            # As in the adaptive lasso, groups that are large in a first solution get a smaller penalty.
            plain = self._penalties_of(self.pairs)
            self.theta[pair, term] = start = problem.minimise(start, groups, plain[free])
            self.penalties[free] = (plain / (1 + (_lengths(self.theta) / (2 * plain)) ** 2))[free]
        self.theta[pair, term] = problem.minimise(start, groups, self.penalties[free])
        self.loss.couple(self.pairs, (self.theta - held).view_as(scales) * scales)

    def refit(self, theta: Tensor) -> None:
        """Fit the groups that `theta` has, with the same penalties, at a new noise level."""
        self.theta = pad(theta, (0, 0, 0, len(self.pairs) - len(theta)))
        self._solve(_lengths(self.theta) > 0, torch.zeros_like(self.theta), reweight=False)

    def grow(self, advance: Callable[[float], object], rounds: int = _MAX_ROUNDS, first: bool = True) -> None:
        """Add the groups whose gradient outweighs their penalty, and solve, until there are none.

        The `first` noise level starts with each column's best few partners, and sets the penalties.
        """
        dim, device = self.loss.dim, self.pairs.device
        waiting = self.pairs[:0] if dim > UNSCREENED else torch.triu_indices(dim, dim, 1, device=device).T
        moved = torch.ones(dim, dtype=torch.bool, device=device)
        for number in range(rounds):
            partners = min(_FIRST_PARTNERS * 2**number, _MOST_PARTNERS)
            pairs = waiting
            if dim > UNSCREENED:
                nearby = self.pairs[moved[self.pairs].any(dim=1)]
                listed = torch.cat([waiting, nearby, self._screened_pairs(advance)])
                pairs = decoded((listed[:, 0] * dim + listed[:, 1]).unique(), dim)
            violations, positions = self._violations(pairs)
            merit = violations.amax(dim=1)
            # The second round is the first to know how noisy the gradients are.
            if not (merit > _SERIOUS_VIOLATION).any() and not (first and number == 1):
                return
            if dim <= NARROW and (number or not first):
                # Linear terms are cheap, so those that nearly qualify enter now, to save another round.
                violations[:, 0] += _SERIOUS_VIOLATION
                partners = dim
            wanted = (violations > 0).any(dim=1)
            chosen = wanted & (best_of_each_column(pairs, merit, partners) | (positions >= 0))
            entering = self._admit(pairs[chosen], positions[chosen], violations[chosen] > 0)
            if dim > NARROW:
                # Far from what enters, the couplings are left as they are.
                waiting = pairs[wanted & ~chosen] if dim > UNSCREENED else pairs
                moved.fill_(number < 2)[pairs[chosen].flatten()] = True
            free = (entering | (_lengths(self.theta) > 0)) & moved[self.pairs].any(dim=1, keepdim=True)
            self._solve(
                free, self.theta.clone(), reweight=first and (dim > NARROW or number < _REWEIGHTED_ROUNDS)
            )

    def _screened_pairs(self, advance: Callable[[float], object]) -> Tensor:
        """At first the pairs that are most dependent, and then those whose Stein residuals go together."""
        loss = self.loss
        change = torch.linalg.vector_norm(loss.score - self._screened, dim=1)
        changed = change.square() > _MATERIAL_CHANGE * torch.linalg.vector_norm(loss.score, dim=1).square()
        if not changed.any():
            return self.pairs[:0]
        self._screened[changed] = loss.score[changed]
        sizes = affordable_sizes((1, 2, K), loss.dim, self._rows, fewest=2 if len(self.pairs) else 3)
        functions = large_zeros(loss.stein, loss.dim, sizes[-1], self._rows)
        block = max(BLOCK_CELLS // (K * loss.count), 1)
        source = loss.stein if len(self.pairs) else loss.values
        for part, out in zip(source.split(block), functions.split(block), strict=True):
            out.copy_(orthonormalised(part[:, : sizes[-1], : self._rows]))
        return strongest_partners(
            functions, sizes, self._screen_level, _MOST_PARTNERS, changed, self.pairs, advance
        )[0]

    def _violations(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Each zero group's gradient less its bar, in standard errors, and each pair's position or -1."""
        loss = self.loss
        gradients = crossed_means(loss.stein, loss.values, pairs) / loss.spreads(pairs)
        violations = (
            _lengths(gradients.flatten(1)) - self._entry * self._penalties_of(pairs)
        ) * self._rows**0.5
        codes, order = (self.pairs[:, 0] * loss.dim + self.pairs[:, 1]).sort()
        sought = pairs[:, 0] * loss.dim + pairs[:, 1]
        known, positions = torch.isin(sought, codes), torch.full_like(sought, -1)
        positions[known] = order[torch.searchsorted(codes, sought[known])]
        violations[known] = violations[known].masked_fill(
            _lengths(self.theta[positions[known]]) > 0, -math.inf
        )
        return violations, positions

    def _admit(self, pairs: Tensor, positions: Tensor, groups: Tensor) -> Tensor:
        """Add the `pairs` that are new to the set. Returns their `groups`, as a mask over the whole set."""
        new = pairs[positions < 0]
        positions[positions < 0] = len(self.pairs) + torch.arange(len(new), device=new.device)
        self.pairs = torch.cat([self.pairs, new])
        self.theta = torch.cat([self.theta, self.theta.new_zeros(len(new), K * K)])
        entering = groups.new_zeros(len(self.pairs), 3).index_copy_(0, positions, groups)
        self.penalties = torch.where(
            entering, self._penalties_of(self.pairs), pad(self.penalties, (0, 0, 0, len(new)))
        )
        return entering
