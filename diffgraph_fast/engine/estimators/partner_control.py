"""The control variate of wide trajectories: each coordinate's end, regressed on its partners' noise.

With the noise L scaled to a variance of 1, the control is ``B L`` for a sparse matrix B. Its covariance is
known to be ``B B'``, so the sampling error of that much of the ends' covariance can be taken out.
"""

import torch
from torch import Tensor

from ...kernels.finish import finished
from ...kernels.interface import MOST_SLOTS, Backend, Finish, Moments, Tweedie
from ..partners.regression import Partners, Sample, entries_at, regress
from ..precision import full_precision


def regression_sample(responses: Tensor, control: Tensor, variance: Tensor) -> Sample:
    """From the trajectories' `responses` and their controls, (A, K, D)."""
    parts = (control / variance.sqrt().float()[:, None], responses)
    return Sample(*((part - part.mean(dim=1, keepdim=True)).mT.contiguous() for part in parts))


class Sharing:
    """Which partners the two ends of each wanted entry have in common."""

    def __init__(self, partners: Partners, pairs: Tensor | None) -> None:
        self.partners, self._pairs = partners, pairs
        if pairs is not None:
            # For each slot of a pair's first end, where the second end has the same partner.
            columns = partners.columns[pairs[:, 0]].T
            self._slots = [partners.slots_of(torch.stack([pairs[:, 1], column], dim=1)) for column in columns]

    @staticmethod
    def bytes_for(pairs: Tensor | None) -> int:
        return 0 if pairs is None else 12 * MOST_SLOTS * len(pairs)

    def covariance(self, slopes: Tensor) -> Tensor:
        """``B B'``: (A, D, D), or (A, E) for listed pairs."""
        if self._pairs is None:
            anchors, dim, _ = slopes.shape
            whole = self.partners.add_to(slopes.new_zeros(anchors, dim, dim), slopes)
            return self.partners.times(slopes, whole.mT.contiguous())
        total = slopes.new_zeros(len(slopes), len(self._pairs))
        for own, slots in zip(slopes.unbind(2), self._slots, strict=True):
            total.addcmul_(own[:, self._pairs[:, 0]], entries_at(slopes, slots))
        return total


class PartnerControl:
    """Fitted to some anchors' first trajectories. `variance`, (A, D), is that of their plain `control`."""

    def __init__(
        self, backend: Backend, sharing: Sharing, x: Tensor, control: Tensor, variance: Tensor
    ) -> None:
        self._sharing, self._spreads = sharing, variance.sqrt().float()
        # The ends are close to their controls, so the regression of their difference keeps more digits.
        sample = regression_sample(x - control, control, variance)
        with full_precision(x.device):
            self._slopes = regress(backend, sample, sharing.partners)[0]
        self._slopes[:, :, 0] += self._spreads

    def of(self, control: Tensor) -> Tensor:
        """(A, S, D), from the plain control of the same trajectories."""
        scaled = (control / self._spreads[:, None]).mT.contiguous()
        return self._sharing.partners.times(self._slopes, scaled).mT.contiguous()

    def finished(self, moments: Moments, tweedie: Tweedie) -> Finish:
        assert moments.gap is not None
        # The fit has taken some of the residual with it, and adds an error of its own.
        moments.gap.mul_((moments.count / (moments.count - self._sharing.partners.freedom())).square())
        finish = finished(moments, tweedie._replace(control_variance=0.0))
        finish.xx.add_(self._sharing.covariance(self._slopes), alpha=moments.count - 1)
        return finish
