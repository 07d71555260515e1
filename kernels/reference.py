"""The plain PyTorch backend, against which every other one is tested."""

import torch
from torch import Tensor

from .finish import fold_plainly
from .interface import Backend, Finish, Fold, Moments, NoiseKey, Step
from .philox import normals


class ReferenceBackend(Backend):
    name = "reference"

    def step(
        self,
        x: Tensor,
        output: Tensor | None,
        control: Tensor | None,
        step: Step | Tensor,
        key: NoiseKey,
        weights: Tensor | None = None,
    ) -> None:
        a, b, c, d = step
        x.mul_(a)
        if output is not None:
            x.add_(output.reshape(x.shape).float() * b)
        if isinstance(step, Tensor) or c or d:
            noise = normals(key, x.shape[0], x.shape[1], x.shape[2], x.device)
            x.add_(noise * c)
            if control is not None:
                control.add_(noise.mul_(d if weights is None else d * weights[:, None]))

    def accumulate(self, moments: Moments, x: Tensor, control: Tensor | None) -> None:
        added = x.shape[1]
        share = added / (moments.count + added)
        rows = torch.stack([x] if control is None else [x, control], dim=1).double()
        mean = rows.mean(dim=2)
        delta = mean - moments.mean
        # Chan's correction for the shift in the mean is the product of one more row.
        shift = delta * (moments.count * share) ** 0.5
        rows = torch.cat([rows - mean[:, :, None], shift[:, :, None]], dim=2)
        xs, ls = rows[:, 0], rows[:, -1]
        _add_products(moments.xx, xs, moments.pairs)
        if moments.control != "none":
            _add_products(moments.ll, ls, moments.pairs)
        if moments.control == "regression":
            moments.xl.baddbmm_(xs.mT, ls)
        elif moments.control == "diagonal":
            assert moments.gap is not None
            moments.gap += (xs - ls).square().sum(dim=1)
        moments.mean += share * delta
        moments.count += added

    def fold(self, fold: Fold, finish: Finish) -> None:
        fold_plainly(fold, finish)


def _add_products(total: Tensor, rows: Tensor, pairs: Tensor | None) -> None:
    if pairs is None:
        total.baddbmm_(rows.mT, rows)
        return
    # D pairs at a time take no more memory than the rows do.
    dim = rows.shape[2]
    for part, (i, j) in zip(total.split(dim, 1), pairs.T.split(dim, 1), strict=True):
        part += rows.index_select(2, i).mul_(rows.index_select(2, j)).sum(dim=1)
