"""Looks for interactions of three or four columns that the pairwise energy cannot represent.

By Stein's identity, if the model is right then a column's residual psi averages zero against any function
of the other columns. Products of two or three of those show what no pair does.
"""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from ..helpers.memory import BLOCK_CELLS
from ..numerics.least_squares import orthonormalised
from .score_matching import ScoreMatching

# The multiply-adds that a scan may cost, and the chance that it finds something where there is nothing.
_MAX_WORK, _FALSE_ALARM = 2**34, 0.005
# Building a product costs as much as multiplying it with this many columns.
_BUILDING = 100
# Smaller correlations than this can come from the penalty or the basis, and a network gains little from them.
_WORTH_LEARNING, _MAX_ROWS = 0.1, 3000
_MAX_CHECKED, _MAX_COLUMNS = 4096, 256


def interactions(loss: ScoreMatching, rows: int, pairs: Tensor, seen: Tensor | None) -> list[tuple[int, ...]]:
    """The sets of columns that interact, the strongest first. `pairs` are those of the model.

    Cells that were not `seen`, (D, rows), are left out, since they were imputed from a pairwise model.
    """
    dim, rows = loss.dim, min(rows, _MAX_ROWS)

    def affordable(products: int, atoms: int, share: float) -> bool:
        return products * (atoms + _BUILDING) * rows <= share * _MAX_WORK

    # An atom is an odd function of a column or, in a table that can afford them, an even one.
    kinds = 2 if affordable(math.comb(2 * dim, 2), 2 * dim, 1 / 8) else 1
    residuals, values = (
        orthonormalised(part[:, :kinds, :rows] * (1 if seen is None else seen[:, None, :rows])).flatten(0, 1)
        for part in (loss.stein, loss.values)
    )
    atoms = torch.arange(kinds * dim, device=pairs.device)
    scans = [pairs]
    if affordable(math.comb(dim, 2), dim, 1):
        scans = [torch.triu_indices(len(atoms), len(atoms), 1, device=pairs.device).T]
        scans[0] = scans[0][scans[0][:, 0] // kinds != scans[0][:, 1] // kinds]
    if dim >= 4 and affordable(math.comb(dim, 3), dim, 1 / 8):
        scans.append(torch.combinations(atoms[::kinds], 3))
    found: list[tuple[float, list[int]]] = []
    for factors in (scan for scan in scans if len(scan) and dim > 2):
        cut = -float(ndtri(_FALSE_ALARM / 2 / (len(factors) * len(atoms)))) / math.sqrt(rows)
        cut = max(cut, _WORTH_LEARNING)
        sets = _standing_out(residuals, values, factors, kinds, cut)
        strength = _least_correlation(residuals, values, sets)
        found += zip(strength[strength > cut].tolist(), (sets[strength > cut] // kinds).tolist(), strict=True)
    kept: list[tuple[int, ...]] = []
    columns: set[int] = set()
    for members in dict.fromkeys(tuple(members) for _, members in sorted(found, reverse=True)):
        if len(columns.union(members)) <= _MAX_COLUMNS:
            kept.append(members)
            columns.update(members)
    return kept


def _product(values: Tensor, factors: Tensor) -> Tensor:
    product = values.index_select(0, factors[:, 0])
    for factor in factors.T[1:]:
        product *= values.index_select(0, factor)
    return product


def _standing_out(residuals: Tensor, values: Tensor, factors: Tensor, kinds: int, cut: float) -> Tensor:
    """The sets of atoms, each some `factors` and a residual, whose correlation is above `cut`."""
    rows, sets, sizes = values.shape[1], [], []
    for block in factors.split(max(BLOCK_CELLS // rows, 256)):
        product = _product(values, block)
        correlations = (product @ residuals.T).abs_()
        correlations.view(len(block), -1, kinds)[
            torch.arange(len(block), device=block.device)[:, None], block // kinds
        ] = 0
        best, partner = correlations.max(dim=1)
        sizes.append(best / (torch.linalg.vector_norm(product, dim=1) * math.sqrt(rows) + 1e-30))
        sets.append(torch.cat([block, partner[:, None]], dim=1))
    size, order = torch.cat(sizes).sort(descending=True, stable=True)
    return torch.cat(sets)[order[size > cut][:_MAX_CHECKED]].sort(dim=1).values.unique(dim=0)


def _least_correlation(residuals: Tensor, values: Tensor, sets: Tensor) -> Tensor:
    """A real interaction shows in every member's residual, with one sign, and not through a few rows only."""
    result = []
    for block in sets.split(max(BLOCK_CELLS // values.shape[1], 1)):
        correlations = []
        for shift in range(sets.shape[1]):
            members = block.roll(shift, dims=1)
            products = _product(values, members[:, 1:]) * residuals[members[:, 0]]
            correlations.append(products.mean(dim=1) / (products.square().mean(dim=1).sqrt() + 1e-30))
        lowest, highest = torch.stack(correlations).aminmax(dim=0)
        result.append(torch.maximum(lowest, -highest))
    return torch.cat(result)
