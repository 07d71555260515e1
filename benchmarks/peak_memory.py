"""Peak memory of a whole process, in MiB: ``python -m benchmarks.peak_memory D ANCHORS LEVELS N2``.

An N2 of 0 means the default sampler.
"""

import sys

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.nn.functional import pad

import diffgraph_fast as dg
from diffgraph_fast.estimator import default_device


def chain_score(x: Tensor, t: Tensor) -> Tensor:
    """The score of a Gaussian chain, the same at every level: cheap, so that the engine's share shows."""
    return 0.4 * (pad(x[:, 1:], (0, 1)) + pad(x[:, :-1], (1, 0))) - x


def chain_stats(dim: int, anchors: int, levels: int, trajectories: int | None) -> dg.HessianStats:
    """Statistics of `chain_score` at levels 1 to `levels`, checked by selecting its graph."""
    rows = torch.zeros(anchors, dim, device=default_device())
    stats = dg.hessian_stats(
        chain_score,
        rows,
        levels=range(1, levels + 1),
        prediction="score",
        n_trajectories=trajectories or None,
    )
    adjacency = dg.select_graph(stats)
    if not (adjacency.diagonal(1).all() and np.count_nonzero(adjacency) == 2 * (dim - 1)):
        raise AssertionError("the graph is not the chain")
    return stats


def peak_mebibytes() -> float:
    """On a GPU, the device's. Elsewhere, the resident size of the process, libraries included."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated() / 2**20
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    if sys.platform == "linux":
        # ru_maxrss would start from the parent's size.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    chain_stats(*map(int, sys.argv[1:]))
    print(peak_mebibytes())
