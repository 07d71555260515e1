"""`pair_stats` on a Gaussian ring: ``python -m benchmarks.long_chain D ANCHORS LEVELS``.

It prints the relative error of the mean entry, the edges that are wrong, and the peak memory in MiB.
"""

import sys

import numpy as np
import torch
from torch import Tensor

import diffgraph_fast as dg
from benchmarks.peak_memory import peak_mebibytes

_SCHEDULE = dg.Schedule.linear()


def _noisy_precisions(dim: int, level: int) -> Tensor:
    """The spectrum of the precision, which is circulant."""
    clean = 1 - 0.8 * torch.cos(2 * torch.pi * torch.fft.rfftfreq(dim))
    return 1 / (_SCHEDULE.mu[level] ** 2 / clean + _SCHEDULE.sigma[level] ** 2)


def _score(x: Tensor, t: Tensor) -> Tensor:
    return -torch.fft.irfft(torch.fft.rfft(x) * _noisy_precisions(x.shape[1], int(t[0])), x.shape[1])


def main(dim: int, anchors: int, levels: int) -> None:
    ring = np.column_stack([np.arange(dim), (np.arange(dim) + 1) % dim])
    chosen = np.linspace(1, 30, levels).round().astype(int)
    stats = dg.pair_stats(_score, torch.zeros(anchors, dim), ring, levels=chosen, prediction="score")
    exact = torch.stack([-torch.fft.irfft(_noisy_precisions(dim, level), dim)[1] for level in stats.levels])
    error = (stats.mean.mean(dim=1) / exact - 1).abs().max()
    print(float(error), dim - dg.select_graph(stats).nnz // 2, peak_mebibytes())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
