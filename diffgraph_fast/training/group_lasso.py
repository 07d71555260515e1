"""Minimises the score matching loss in some of the couplings, under a group lasso penalty.

The loss is quadratic, so once its Gram matrices are formed, the solver needs no further pass over the rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..helpers.memory import BLOCK_CELLS
from ..kernels.rows import row_products
from .score_matching import K, ScoreMatching

_FEWEST_SLOTS = 16
_MAX_ITERATIONS = 200
_TOLERANCE = 2e-3


class _Bucket(NamedTuple):
    """B variables with up to m terms each. Their curvature is `gram` or, if that were larger, its factors."""

    slots: slice
    gram: Tensor  # (B, m, m), or (B, m, n + UNARY_TERMS)
    signs: Tensor | None  # (n + UNARY_TERMS,), for factors

    def times(self, vectors: Tensor) -> Tensor:
        product = vectors[self.slots].view(len(self.gram), 1, -1) @ self.gram
        return (product if self.signs is None else (product * self.signs) @ self.gram.mT).flatten()


class GroupLasso:
    """How the loss changes with the couplings of the functions `left` and `right`, (T,), in units of `scale`.

    A function's number is ``variable * K + term``. Each coupling has a slot at both of its variables.
    """

    def __init__(self, loss: ScoreMatching, left: Tensor, right: Tensor, scale: Tensor, held: Tensor) -> None:
        """`held` are the values that they have in `loss` now."""
        count = len(left)
        own, other = torch.cat([left, right]), torch.cat([right, left])
        order = (own // K).argsort(stable=True)
        nodes, degrees = (own[order] // K).unique_consecutive(return_counts=True)
        starts, scales = degrees.cumsum(0) - degrees, torch.cat([scale, scale, scale.new_zeros(1)])
        sizes = (2 ** degrees.log2().ceil()).long().clamp(min=_FEWEST_SLOTS)
        self._buckets: list[_Bucket] = []
        members, gradients, bounds, used = [], [], scale.new_zeros(loss.dim), 0
        for size in sizes.unique().tolist():
            chosen = (sizes == size).nonzero()[:, 0]
            chosen = chosen[degrees[chosen].argsort(descending=True, stable=True)]
            places = torch.arange(int(degrees[chosen[0]]), device=left.device)
            filled = places < degrees[chosen, None]
            ends = order[(starts[chosen, None] + places) * filled]
            members.append(torch.where(filled, ends, 2 * count))
            gram, gradient = _moments(loss, nodes[chosen], own[ends] % K, other[ends], scales[members[-1]])
            signs = None
            if gram.shape[1] != gram.shape[2]:
                signs = 1 - 2 * (torch.arange(gram.shape[2], device=left.device) >= loss.count).to(gram)
            self._buckets.append(_Bucket(slice(used, used + filled.numel()), gram, signs))
            bounds[nodes[chosen]] = _largest_eigenvalue_bound(gram if signs is None else gram.mT @ gram)
            gradients.append(gradient.flatten())
            used += filled.numel()
        slots = torch.cat([part.flatten() for part in members])
        self._terms, self._places = slots % count, slots.argsort(stable=True)[: 2 * count]
        self._at_zero = self._summed(torch.cat(gradients)) - self._curved(held)
        self._steps = 1 / (bounds[left // K] + bounds[right // K]).clamp(min=1e-12)

    def _summed(self, by_slot: Tensor) -> Tensor:
        return by_slot.index_select(0, self._places).view(2, -1).sum(dim=0)

    def _curved(self, change: Tensor) -> Tensor:
        by_slot = change.index_select(0, self._terms)
        return self._summed(torch.cat([bucket.times(by_slot) for bucket in self._buckets]))

    def minimise(self, start: Tensor, groups: Tensor, penalties: Tensor) -> Tensor:
        """By FISTA, from `start`. Each of the `groups` is penalised by its Euclidean norm."""
        thresholds = penalties[groups] * self._steps
        theta, ahead, run = start, start, start.new_zeros(())
        for iteration in range(1, _MAX_ITERATIONS + 1):
            latest = torch.addcmul(ahead, self._steps, self._curved(ahead).add_(self._at_zero), value=-1)
            lengths = torch.full_like(penalties, 1e-30).index_add_(0, groups, latest * latest).sqrt_()
            latest *= (1 - thresholds / lengths.index_select(0, groups)).clamp_(min=0)
            change = latest - theta
            # The adaptive restart of O'Donoghue and Candes: drop the momentum when it points uphill.
            run = (run + 1) * (torch.dot((ahead - latest) / self._steps, change) <= 0)
            theta, ahead = latest, torch.addcmul(latest, change, run / (run + 3))
            if iteration % 10 == 0 and change.norm() <= _TOLERANCE * theta.norm():
                break
        return theta


def _moments(
    loss: ScoreMatching, nodes: Tensor, terms: Tensor, others: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The curvature and the gradient in each node's slots, (B, m). Nodes with more slots come first."""
    count, width = loss.count, terms.shape[1]
    factored = width > count + loss.own.shape[1]
    gram = scale.new_zeros(len(nodes), width, count + loss.own.shape[1] if factored else width)
    gradient, needed = torch.zeros_like(scale), (scale > 0).sum(dim=1).tolist()
    values, slopes = loss.values.flatten(0, 1), loss.slopes.flatten(0, 1)
    first = 0
    while first < len(nodes):
        size = needed[first]
        block = slice(first, first + max(BLOCK_CELLS // (2 * size * count), 1))
        at, some = (block, slice(size)), nodes[block]
        features = values.index_select(0, others[at].flatten()).view(-1, size, count)
        means = row_products(loss.stein.index_select(0, some), features)
        gradient[at] = means.gather(1, terms[at][:, None])[:, 0] / count
        features *= slopes.index_select(0, (some[:, None] * K + terms[at]).flatten()).view_as(features)
        # A variable's own terms are profiled out, so the part that they can fit is subtracted.
        taken = row_products(features, loss.own.index_select(0, some)) / count
        if factored:
            gram[at] = torch.cat([features / count**0.5, taken], dim=2)
        else:
            gram[block, :size, :size] = row_products(features).baddbmm_(
                taken, taken.mT, beta=1 / count, alpha=-1
            )
        first = block.stop
    gram *= scale[:, :, None]
    return gram if factored else gram.mul_(scale[:, None]), gradient * scale


def _largest_eigenvalue_bound(matrices: Tensor) -> Tensor:
    """The fourth root of the Frobenius norm of the fourth power."""
    size = torch.linalg.matrix_norm(matrices).clamp(min=1e-20)
    square = torch.linalg.matrix_power(matrices / size[:, None, None], 2)
    return size * torch.linalg.matrix_norm(square @ square) ** 0.25
