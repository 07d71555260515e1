"""The score matching loss (Hyvarinen, 2005) of the pairwise energy, at one noise level."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..helpers.memory import BLOCK_CELLS, large_zeros
from ..kernels.rows import row_products
from ..models.basis import PAIR_TERMS, SHARED_TERMS, UNARY_TERMS, all_functions

K = PAIR_TERMS
_RIDGE = 1e-3


class ScoreMatching:
    """The loss on standardised noisy columns, (D, n), as couplings between pairs of them are added.

    The pair functions f are centred and whitened, and each variable's own terms are always at their optimum.

    Attributes
    ----------
    values, slopes : (D, K, n)
        f and f'.
    stein : (D, K, n)
        The Stein residual psi = f'' + score f'. The loss's gradient in a coupling is the mean of psi_a f_b +
        f_a psi_b.
    own : (D, UNARY_TERMS, n)
        The whitened slopes of a variable's own functions.
    score : (D, n)
    """

    def __init__(self, dim: int, count: int, like: Tensor) -> None:
        """The arrays are large, so every noise level uses the same ones."""
        self.dim, self.count = dim, count
        self.values, self.slopes, self.stein = large_zeros(like, 3, dim, K, count)
        self.own, self.score = large_zeros(like, dim, UNARY_TERMS, count), large_zeros(like, dim, count)
        self._whiten, self._whiten_own = (
            like.new_empty(dim, K, K),
            like.new_empty(dim, UNARY_TERMS, UNARY_TERMS),
        )
        self._means, self._unary = like.new_empty(dim, K), like.new_empty(dim, UNARY_TERMS, 1)
        self._roughness, self._plain_power, self._power = like.new_empty(3, dim, K)
        self._block = max(BLOCK_CELLS // (UNARY_TERMS * count), 1)

    def start(self, columns: Tensor) -> None:
        """Start from these columns, with no couplings."""
        for first in range(0, self.dim, self._block):
            at = slice(first, first + self._block)
            x = columns[at, None]
            values, own, own_bends = all_functions(columns[at])
            self._means[at] = values.mean(dim=2)
            values -= self._means[at, :, None]
            whiten = self._whiten[at] = _whitening(values)
            self._whiten_own[at] = _whitening(own)
            torch.bmm(whiten, values, out=self.values[at])
            torch.bmm(whiten, own[:, SHARED_TERMS], out=self.slopes[at])
            torch.bmm(self._whiten_own[at], own, out=self.own[at])
            mean_bends = self._whiten_own[at] @ own_bends.mean(dim=2, keepdim=True)
            self._unary[at] = row_products(self.own[at], x) / self.count - mean_bends
            score = (self._unary[at].mT @ self.own[at]).sub_(x)
            self.score[at] = score[:, 0]
            stein = torch.bmm(whiten, own_bends[:, SHARED_TERMS], out=self.stein[at])
            self._roughness[at] = _power(self.slopes[at])
            self._plain_power[at] = _power(torch.addcmul(stein, self.slopes[at], x, value=-1))
            self._power[at] = _power(stein.addcmul_(self.slopes[at], score))

    def spreads(self, pairs: Tensor, plain: bool = True) -> Tensor:
        """(P, K, K): the spread of one row's gradient, for a pair with no edge.

        If `plain`, it is the spread under independent normal columns, and otherwise under the present fit.
        """
        power, (i, j) = self._plain_power if plain else self._power, pairs.T
        both = 2 * self._roughness[i, :, None] * self._roughness[j, None]
        return (power[i, :, None] + power[j, None] + both).sqrt_().clamp_(min=1e-6)

    def couple(self, pairs: Tensor, blocks: Tensor) -> None:
        """Add these couplings, (P, K, K)."""
        pair, a, b = blocks.nonzero().T
        left, right = pairs[pair, 0] * K + a, pairs[pair, 1] * K + b
        targets, order = torch.cat([left, right]).sort(stable=True)
        sources, weights = torch.cat([right, left])[order], blocks[pair, a, b].repeat(2)[order]
        for nodes in (targets // K).unique_consecutive().split(self._block) if len(pair) else ():
            starts = torch.searchsorted(
                targets, (nodes[:, None] * K + torch.arange(K + 1, device=nodes.device))
            )
            first, last = starts[0, 0], starts[-1, -1]
            fields = embedding_bag(
                sources[first:last],
                self.values.flatten(0, 1),
                starts[:, :K].flatten() - first,
                mode="sum",
                per_sample_weights=weights[first:last],
            )
            slopes, own = self.slopes.index_select(0, nodes), self.own.index_select(0, nodes)
            change = fields.view_as(slopes).mul_(slopes).sum(dim=1, keepdim=True)
            unary = row_products(own, change) / -self.count
            change.baddbmm_(unary.mT, own)
            self._unary[nodes] += unary
            self.score.index_add_(0, nodes, change[:, 0])
            stein = self.stein.index_select(0, nodes).addcmul_(slopes, change)
            self.stein.index_copy_(0, nodes, stein)
            self._power[nodes] = _power(stein)

    def coefficients(self, pairs: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """All the couplings that were added, and the own terms, (D, UNARY_TERMS), in the model's basis."""
        i, j = pairs.T
        couplings = self._whiten[i].mT @ blocks @ self._whiten[j]
        # The model does not centre its basis. The difference lies in the span of the own terms.
        offsets = torch.zeros_like(self._means)
        offsets.index_add_(0, i, (couplings * self._means[j, None]).sum(dim=2))
        offsets.index_add_(0, j, (couplings * self._means[i, :, None]).sum(dim=1))
        unary = (self._whiten_own.mT @ self._unary)[..., 0]
        unary[:, SHARED_TERMS] -= offsets
        return couplings, unary


def _power(functions: Tensor) -> Tensor:
    return torch.linalg.vector_norm(functions, dim=2).square_() / functions.shape[2]


def _whitening(features: Tensor) -> Tensor:
    """Lower triangular, so that the first feature stays a multiple of itself."""
    gram = row_products(features).double() / features.shape[2]
    gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(1e-9)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False).to(features)
