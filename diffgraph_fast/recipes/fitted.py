"""What a fit keeps in order to answer later questions."""

import dataclasses

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..answers.local import LEVEL, on_the_weights_scale, pair_hessians, scores_among
from ..engine.settings import Options
from ..engine.stats import PairStats, Stats
from ..helpers.screening import BLOCK_CELLS
from ..models.base import ScoreModel
from ..models.compact import CompactScore
from ..prepare.marginals import Floats
from ..prepare.remedies import remedied
from ..prepare.rows import Remedies, Rows
from .tables import model_input

_TYPICAL_ROWS = 500


@dataclasses.dataclass
class Fitted:
    model: ScoreModel
    columns: NDArray[np.intp]  # that it models, in its own order
    rows: Floats  # some rows, in a random order and their own units
    data: Tensor  # the same rows as the model saw them
    is_ranked: bool  # whether that was as normal scores
    remedies: Remedies = dataclasses.field(default_factory=Remedies)
    # New rows can be given the remedies only beside those that they were fitted on.
    remedied_rows: Rows | None = None

    def interactions(self) -> list[list[int]]:
        """The sets of columns in which training saw more than pairs."""
        found = self.model.interactions if isinstance(self.model, CompactScore) else ()
        return [sorted(self.columns[list(members)].tolist()) for members in found]

    def corrected_columns(self) -> list[int]:
        """Those for which held-out rows bore that out."""
        has_mlp = getattr(self.model, "mlp", None) is not None
        return [column for members in self.interactions() for column in members] if has_mlp else []

    def hessians(self, data: Tensor, pairs: NDArray, level: int, options: Options) -> NDArray[np.float32]:
        """(n, P), for pairs of the table's columns. A constant column's entries are zero."""
        places = np.full(self.rows.shape[1], -1)
        places[self.columns] = np.arange(len(self.columns))
        result, modelled = np.zeros((len(data), len(pairs)), np.float32), (places[pairs] >= 0).all(axis=1)
        if modelled.any():
            result[:, modelled] = pair_hessians(self.model, data, places[pairs[modelled]], level, options)
        return result

    def as_data(self, rows: Rows, seed: int) -> Tensor:
        """New rows as the model would have seen them, with NaN in gaps."""
        marginals, count = "normal" if self.is_ranked else "raw", len(rows.values)
        if self.remedies == Remedies():
            values = rows.values[:, self.columns]
            return model_input(
                scores_among(values, self.rows[:, self.columns]) if self.is_ranked else values,
                None,
                "raw",
                None,
            )
        if (old := self.remedied_rows) is not None:
            others = {
                name: _joined(old.others[name], rows.others[name], name) for name in self.remedies.columns
            }
            rows = rows._replace(values=np.vstack([old.values, rows.values]), others=others)
        values, covariates = remedied(rows, self.remedies, np.random.default_rng(seed))
        covariates = covariates and covariates.at(slice(None), self.columns)
        return model_input(values[:, self.columns], covariates, marginals, None)[-count:]

    def local_strengths(
        self,
        data: Tensor,
        pairs: NDArray,
        weights: Floats,
        signs: Floats,
        stats: Stats,
        options: Options,
    ) -> NDArray[np.float32]:
        """(n, E) at `data`, whose gaps give NaN for the edges that they are an end of."""
        options = dataclasses.replace(options, sampler="autograd")
        position = int(np.argmin(np.abs(np.array(stats.levels) - LEVEL)))
        diagonal = (
            stats.diagonal[position] if isinstance(stats, PairStats) else stats.mean[position].diagonal()
        )
        typical = self.hessians(self.data[:_TYPICAL_ROWS], pairs, LEVEL, options)
        factors, offsets = on_the_weights_scale(typical, diagonal.abs().cpu().numpy()[pairs], weights, signs)
        result, step = (
            np.empty((len(data), len(pairs)), np.float32),
            max(4 * BLOCK_CELLS // data[0].numel(), 1),
        )
        for first in range(0, len(data), step):
            block = data[first : first + step].flatten(1).to(self.data.device)
            gaps = np.zeros((len(block), self.rows.shape[1]), dtype=bool)
            gaps[:, self.columns] = block.isnan().cpu().numpy()
            block = torch.where(block.isnan(), self.data.flatten(1).mean(dim=0), block).view(
                -1, *self.data.shape[1:]
            )
            values = self.hessians(block, pairs, LEVEL, options) * factors + offsets
            result[first : first + step] = np.where(gaps[:, pairs].any(axis=2), np.nan, values)
        return result


def _joined(old: NDArray, new: NDArray, name: object) -> NDArray:
    if old.dtype.kind != new.dtype.kind:
        raise ValueError(f"column {name!r} holds text in the fit or in X, and numbers in the other")
    return np.concatenate([old, new])
