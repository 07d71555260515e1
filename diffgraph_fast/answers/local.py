"""The Hessian entries of some pairs at each row."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..engine.hessians import listed_hessians
from ..engine.settings import Options
from ..engine.views import positions_in
from ..helpers.memory import BLOCK_CELLS
from ..models.base import ScoreModel
from ..models.compact import CompactScore
from ..prepare.marginals import Floats

LEVEL = 6


def pair_hessians(
    model: ScoreModel, rows: Tensor, pairs: NDArray[np.int64], level: int, options: Options
) -> NDArray[np.float32]:
    """(n, P) at clean `rows`. The energy has a closed form. `options` are for sampling any other model."""
    points = rows * float(model.schedule.mu[level])
    if not isinstance(model, CompactScore) or model.pairwise is None:
        return _sampled(model, points, pairs, level, options)
    result = np.zeros((len(rows), len(pairs)), dtype=np.float32)
    links = positions_in(model.pairwise.pairs.cpu().numpy(), pairs)
    linked, step = np.flatnonzero(links >= 0), max(BLOCK_CELLS // (8 * max(len(rows), 1)), 1)
    for some in (linked[first : first + step] for first in range(0, len(linked), step)):
        with torch.no_grad(), torch.autocast(rows.device.type, enabled=False):
            result[:, some] = (
                model.energy_hessians(points, level, torch.as_tensor(links[some], device=rows.device))
                .cpu()
                .numpy()
            )
    columns = model.columns.cpu().numpy()
    if model.mlp is not None and (inside := np.isin(pairs, columns).all(axis=1)).any():
        own, exact = np.searchsorted(columns, pairs[inside]), replace(options, sampler="autograd")
        result[:, inside] += _sampled(model.correction_alone(), points[:, model.columns], own, level, exact)
    return result


def _sampled(
    model: ScoreModel, points: Tensor, pairs: NDArray[np.int64], level: int, options: Options
) -> NDArray[np.float32]:
    return listed_hessians(model, points, pairs, replace(options, levels=[level])).cpu().numpy()


def on_the_weights_scale(
    typical: NDArray[np.float32], curvatures: Floats, weights: Floats, signs: Floats
) -> tuple[Floats, Floats]:
    """The factor and the offset that turn each edge's H into its local strength.

    `typical` holds its entries at rows of the fit, and `curvatures` its ends' mean -H_ii, (E, 2). A steady
    link is scaled so that its mean is its weight, which undoes the shrinkage by the noise and the penalty.
    Where the model does not show the link, every row gets the weight.
    """
    mean, size = typical.mean(axis=0, dtype=float), np.abs(typical).mean(axis=0, dtype=float)
    steady, varies = mean * signs > size / 2, (signs == 0) & (size > 0)
    factors = np.where(
        steady, weights / np.where(steady, mean, 1), varies / np.sqrt(curvatures.prod(axis=1).clip(min=1e-12))
    )
    return factors, np.where(steady | varies, 0, weights)
