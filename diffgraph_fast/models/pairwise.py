"""A sparse pairwise energy whose coefficients change with the noise."""

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.builder import Builder
from ..kernels.native_layer import call_native_layer
from ..kernels.program import Value
from .basis import KNEE, PAIR_TERMS, SHARED_TERMS, UNARY_TERMS, pair_basis, unary_slopes

FITTED_LEVELS = 4


class PairwiseEnergy(nn.Module):
    """The gradient of ``sum_i u_i' h(x_i) + sum_(i<j) f(x_i)' W_ij f(x_j)``, over the listed `pairs`.

    u and W are fitted at `FITTED_LEVELS` evenly spaced times in [0, 1], and interpolated linearly between
    them. A pair is listed in both orders, the second with its W transposed, and each order adds to the score
    of its first variable.
    """

    pairs: Tensor
    # Checkpoints up to version 0.2.0 do not store these weights.
    refitted_on_resume = True

    def __init__(self, dim: int, links: int) -> None:
        super().__init__()
        self.register_buffer("pairs", torch.zeros(links, 2, dtype=torch.long))
        self.couplings = nn.Parameter(torch.zeros(links, FITTED_LEVELS, PAIR_TERMS, PAIR_TERMS))
        self.unary = nn.Parameter(torch.zeros(dim, FITTED_LEVELS, UNARY_TERMS))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "neighbours" in state["_buffers"]:  # pickled by version 0.1.0
            parameters = state["_parameters"]
            pairs, couplings = from_padded(state["_buffers"].pop("neighbours"), parameters["couplings"].data)
            state["_buffers"]["pairs"], parameters["couplings"] = pairs, nn.Parameter(couplings)
        super().__setstate__(state)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """`x` is (B, D) and `time` (B,)."""
        return call_native_layer(self, x, time)

    def in_pytorch(self, x: Tensor, time: Tensor) -> Tensor:
        columns = x.T.contiguous()
        values, slopes, weights = pair_basis(columns), unary_slopes(columns), interpolation_weights(time)
        own, other = self.pairs.T
        at_levels = (self.couplings.flatten(1, 2) @ values.index_select(0, other)).unflatten(
            1, (FITTED_LEVELS, PAIR_TERMS)
        )
        fields = torch.zeros_like(values).index_add(
            0, own, (at_levels * weights[:, None]).sum(dim=1).to(values)
        )
        return ((fields * slopes[:, SHARED_TERMS]).sum(dim=1) + (self.unary @ slopes * weights).sum(dim=1)).T

    def cross_terms(self, ends: Tensor, time: Tensor, links: Tensor) -> Tensor:
        """(L, B): the mixed second derivative of these `links`, at `ends`, (2, L, B), and one `time`."""
        own, other = (unary_slopes(end)[:, SHARED_TERMS] for end in ends)
        blocks = (self.couplings[links] * interpolation_weights(time)[..., None]).sum(dim=1)
        return (own * (blocks @ other)).sum(dim=1)

    def as_layer(self, builder: Builder, source: Value, time: Tensor) -> Value:
        own, other = self.pairs.T
        linear = ~self.couplings.flatten(2)[..., 1:].flatten(1).any(dim=1)
        runs, order = (2 * own + linear).sort(stable=True)
        starts = torch.searchsorted(runs, torch.arange(2 * len(self.unary) + 1, device=runs.device))
        indices, couplings = (
            torch.cat([starts, other[order]]).int(),
            self.couplings[order].transpose(0, 1).flatten(1),
        )
        weights, unary = interpolation_weights(time).T, self.unary.transpose(0, 1).flatten(1)
        return builder.pairwise(
            source, PAIR_TERMS, KNEE, lambda row: (weights[row] @ couplings, weights[row] @ unary, indices)
        )

    def around(self, columns: Tensor) -> tuple["PairwiseEnergy", Tensor]:
        """The part that gives the score of `columns`, and the columns that it reads, in rising order."""
        touching = torch.isin(self.pairs[:, 0], columns)
        read = torch.cat([columns, self.pairs[touching].flatten()]).unique()
        part = PairwiseEnergy(0, 0)
        part.pairs = torch.searchsorted(read, self.pairs[touching])
        part.couplings, part.unary = nn.Parameter(self.couplings[touching]), nn.Parameter(self.unary[read])
        return part, read


def has_energy(model: object) -> bool:
    return isinstance(model, nn.Module) and any(isinstance(part, PairwiseEnergy) for part in model.modules())


def from_padded(neighbours: Tensor, couplings: Tensor) -> tuple[Tensor, Tensor]:
    """The pairs and couplings of format version 1, which padded all lists of neighbours to one length."""
    blocks = couplings.permute(0, 3, 1, 2, 4)
    own, place = blocks.flatten(2).any(dim=2).nonzero().T
    return torch.stack([own, neighbours[own, place]], dim=1), blocks[own, place].contiguous()


def interpolation_weights(time: Tensor) -> Tensor:
    """(FITTED_LEVELS, B): the weight of each fitted level in the linear interpolation at each time."""
    levels = torch.arange(FITTED_LEVELS, device=time.device)[:, None]
    return (1 - (time * (FITTED_LEVELS - 1) - levels).abs()).clamp(min=0)
