"""Grows the set of couplings that are not zero, until the loss asks for no more."""

import math
from collections.abc import Callable

import torch
from scipy.special import chdtrc, chdtri
from torch import Tensor
from torch.nn.functional import pad

from ..helpers.room import large_zeros
from ..helpers.screening import (
    BLOCK_CELLS,
    affordable_sizes,
    best_of_each_column,
    crossed_means,
    decoded,
    orthonormalised,
    strongest_partners,
)
from .knot import K, Knot
from .quadratic import Quadratic

# A pair's terms are penalised in three groups: the linear one, the others of at most second order, and the
# rest. Penalties are in standard errors of a term's gradient when the pair has no edge.
_GROUP_OF_TERM = torch.tensor([0, 1, 2, 2, 1, 1, 2, 2, *[2] * 8], device="cpu")
_GROUP_SIZES = (1, 3, K * K - 4)
_PENALTIES = (2.0, 3.3, 5.2)
# In a wider table a group needs more to enter, so that chance gives a column no more of them than here.
_CHANCE_COLUMNS = 20
# Up to the first width a fit can afford faint links, and up to the second every pair's gradient.
NARROW, _UNSCREENED = 64, 200
# Weak links mostly join columns that have a strong neighbour in common, as the parents of one child do.
# In a narrow table such pairs pay this share of the linear penalty.
_COMMON_NEIGHBOUR_SHARE, _STRONG = 0.3, 1.0
# A narrow table solves for all couplings in each round, and settles only once the penalties stay put.
_MAX_ROUNDS, _REWEIGHTED_ROUNDS = 10, 3
# Partners for each column: in the first round, and at most.
_FIRST_PARTNERS, _MOST_PARTNERS = 2, 8
# A column is screened again once its score has changed by this share of its mean square.
_MATERIAL_CHANGE = 0.05
# The solver stops short of the optimum, so another round takes a gradient that is this many standard errors
# over its mark.
_URGENT = 0.7


def _lengths(terms: Tensor) -> Tensor:
    """(P, 3) from (P, K K)."""
    return (
        terms.new_zeros(len(terms), 3).index_add_(1, _GROUP_OF_TERM.to(terms.device), terms.square()).sqrt_()
    )


class ActiveSet:
    """The couplings of `knot`, which rests on `rows` distinct rows.

    Attributes
    ----------
    pairs : (P, 2)
        i < j, in the order in which they entered.
    theta : (P, K K)
        Scaled so that every term's gradient has the same standard error.
    penalties : (P, 3)
    """

    def __init__(self, knot: Knot, rows: int) -> None:
        self.knot, self._rows = knot, rows
        like = knot.score
        self.pairs = like.new_zeros(0, 2, dtype=torch.long)
        self.theta, self.penalties = like.new_zeros(0, K * K), like.new_zeros(0, 3)
        self._base = like.new_tensor(_PENALTIES) / math.sqrt(rows)
        rarer = min(_CHANCE_COLUMNS / knot.dim, 1)
        chances = [rarer * chdtrc(size, cut**2) for size, cut in zip(_GROUP_SIZES, _PENALTIES, strict=True)]
        self._entry = like.new_tensor(chdtri(_GROUP_SIZES, chances)).sqrt() / like.new_tensor(_PENALTIES)
        self._screen_level = float(chances[0])
        self._screened = torch.zeros_like(like)

    def blocks(self) -> Tensor:
        """(P, K, K), in the knot's basis."""
        return self.theta.view(-1, K, K) / self.knot.spreads(self.pairs)

    def _penalties_of(self, pairs: Tensor) -> Tensor:
        """(P, 3), raised by how much noisier the gradients now are than on independent normals."""
        ratios = (self.knot.spreads(pairs, plain=False) / self.knot.spreads(pairs)).flatten(1)
        penalties = self._base * (_lengths(ratios) / ratios.new_tensor(_GROUP_SIZES).sqrt()).clamp(min=1)
        if self.knot.dim <= NARROW:
            i, j = self.pairs[self.theta[:, 0].abs() > _STRONG * self._base[0]].T
            strong = self.theta.new_zeros(self.knot.dim, self.knot.dim)
            strong[i, j] = strong[j, i] = 1
            penalties[(strong @ strong)[pairs[:, 0], pairs[:, 1]] > 0, 0] *= _COMMON_NEIGHBOUR_SHARE
        return penalties

    def _solve(self, free: Tensor, held: Tensor, reweight: bool) -> None:
        """Minimise over the `free` groups, (P, 3). The knot holds the couplings `held`."""
        if not free.any():
            return
        group_of_term = _GROUP_OF_TERM.to(free.device)
        pair, term = free[:, group_of_term].nonzero().T
        scales = 1 / self.knot.spreads(self.pairs)
        left, right = self.pairs[pair, 0] * K + term // K, self.pairs[pair, 1] * K + term % K
        groups = (free.flatten().cumsum(0) - 1)[3 * pair + group_of_term[term]]
        quadratic = Quadratic(self.knot, left, right, scales.flatten(1)[pair, term], held[pair, term])
        start = self.theta[pair, term]
        if reweight:
            # A first solution shows which pairs clearly matter, and frees those from the penalty's bias.
            plain = self._penalties_of(self.pairs)
            self.theta[pair, term] = start = quadratic.minimise(start, groups, plain[free])
            self.penalties[free] = (plain / (1 + (_lengths(self.theta) / (2 * plain)) ** 2))[free]
        self.theta[pair, term] = quadratic.minimise(start, groups, self.penalties[free])
        self.knot.couple(self.pairs, (self.theta - held).view_as(scales) * scales)

    def refit(self, theta: Tensor) -> None:
        """Fit the groups that `theta` has, with the same penalties, to a knot that has just been started."""
        self.theta = pad(theta, (0, 0, 0, len(self.pairs) - len(theta)))
        self._solve(_lengths(self.theta) > 0, torch.zeros_like(self.theta), reweight=False)

    def grow(self, advance: Callable[[float], object], rounds: int = _MAX_ROUNDS, first: bool = True) -> None:
        """Add the groups whose gradient outweighs their penalty, and solve, until there are none.

        The `first` knot starts with each column's best few partners, and sets the penalties.
        """
        dim, device = self.knot.dim, self.pairs.device
        waiting = self.pairs[:0] if dim > _UNSCREENED else torch.triu_indices(dim, dim, 1, device=device).T
        moved = torch.ones(dim, dtype=torch.bool, device=device)
        for number in range(rounds):
            partners = min(_FIRST_PARTNERS * 2**number, _MOST_PARTNERS)
            pairs = waiting
            if dim > _UNSCREENED:
                nearby = self.pairs[moved[self.pairs].any(dim=1)]
                listed = torch.cat([waiting, nearby, self._nominees(advance)])
                pairs = decoded((listed[:, 0] * dim + listed[:, 1]).unique(), dim)
            urges, positions = self._urges(pairs)
            merit = urges.amax(dim=1)
            # The second round is the first to know how noisy the gradients are.
            if not (merit > _URGENT).any() and not (first and number == 1):
                return
            if dim <= NARROW and (number or not first):
                # Linear terms are cheap, and one that is near its mark would only call for another round.
                urges[:, 0] += _URGENT
                partners = dim
            wanted = (urges > 0).any(dim=1)
            chosen = wanted & (best_of_each_column(pairs, merit, partners) | (positions >= 0))
            entering = self._admit(pairs[chosen], positions[chosen], urges[chosen] > 0)
            if dim > NARROW:
                # Far from what enters, the couplings are left as they are.
                waiting = pairs[wanted & ~chosen] if dim > _UNSCREENED else pairs
                moved.fill_(number < 2)[pairs[chosen].flatten()] = True
            free = (entering | (_lengths(self.theta) > 0)) & moved[self.pairs].any(dim=1, keepdim=True)
            self._solve(
                free, self.theta.clone(), reweight=first and (dim > NARROW or number < _REWEIGHTED_ROUNDS)
            )

    def _nominees(self, advance: Callable[[float], object]) -> Tensor:
        """At first the pairs that are most dependent, and then those whose Stein residuals go together."""
        knot = self.knot
        change = torch.linalg.vector_norm(knot.score - self._screened, dim=1)
        changed = change.square() > _MATERIAL_CHANGE * torch.linalg.vector_norm(knot.score, dim=1).square()
        if not changed.any():
            return self.pairs[:0]
        self._screened[changed] = knot.score[changed]
        sizes = affordable_sizes((1, 2, K), knot.dim, self._rows, fewest=2 if len(self.pairs) else 3)
        functions = large_zeros(knot.stein, knot.dim, sizes[-1], self._rows)
        block = max(BLOCK_CELLS // (K * knot.count), 1)
        source = knot.stein if len(self.pairs) else knot.values
        for part, out in zip(source.split(block), functions.split(block), strict=True):
            out.copy_(orthonormalised(part[:, : sizes[-1], : self._rows]))
        return strongest_partners(
            functions, sizes, self._screen_level, _MOST_PARTNERS, changed, self.pairs, advance
        )[0]

    def _urges(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Each zero group's gradient less its mark, in standard errors, and each pair's position or -1."""
        knot = self.knot
        gradients = crossed_means(knot.stein, knot.values, pairs) / knot.spreads(pairs)
        urges = (_lengths(gradients.flatten(1)) - self._entry * self._penalties_of(pairs)) * self._rows**0.5
        codes, order = (self.pairs[:, 0] * knot.dim + self.pairs[:, 1]).sort()
        sought = pairs[:, 0] * knot.dim + pairs[:, 1]
        known, positions = torch.isin(sought, codes), torch.full_like(sought, -1)
        positions[known] = order[torch.searchsorted(codes, sought[known])]
        urges[known] = urges[known].masked_fill(_lengths(self.theta[positions[known]]) > 0, -math.inf)
        return urges, positions

    def _admit(self, pairs: Tensor, positions: Tensor, groups: Tensor) -> Tensor:
        """List those `pairs` that are new. Returns their `groups` in a mask over all that are listed."""
        new = pairs[positions < 0]
        positions[positions < 0] = len(self.pairs) + torch.arange(len(new), device=new.device)
        self.pairs = torch.cat([self.pairs, new])
        self.theta = torch.cat([self.theta, self.theta.new_zeros(len(new), K * K)])
        entering = groups.new_zeros(len(self.pairs), 3).index_copy_(0, positions, groups)
        self.penalties = torch.where(
            entering, self._penalties_of(self.pairs), pad(self.penalties, (0, 0, 0, len(new)))
        )
        return entering
