"""A job for the tests to kill: ``python -m tests.engine.job FOLDER [CALLS UNTIL THE LAST WORKER DIES]``."""

import os
import signal
import sys
from pathlib import Path

import diffgraph_fast as dg
from tests.exact import two_gaussians

LEVELS = (2, 5, 9, 14)
PAIRS = [(0, 1), (4, 2)]
# More variables than probes, so that there are partners to agree on.
DIM = 120


def run(model, anchors=7, **options):
    return dg.hessian_stats(model, two_gaussians(DIM).rows(anchors), levels=LEVELS, **options)


def other_jobs(**options):
    """By name. One has fewer anchors than workers."""
    model = two_gaussians(DIM)
    return {
        "single": run(model, anchors=1, **options),
        "pairs": dg.pair_stats(model, model.rows(7), PAIRS, levels=LEVELS, n_trajectories=20, **options),
        "found": dg.pair_stats(model, model.rows(19), levels="auto", **options),
    }


def main(folder, calls_allowed=sys.maxsize):
    mixture = two_gaussians(DIM)
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))

    def model(x, t):
        if rank == size - 1 and mixture.calls > int(calls_allowed):
            os.kill(os.getpid(), signal.SIGKILL)
        return mixture(x, t)

    stats = run(model, checkpoint=Path(folder, "checkpoint"), distributed=size > 1)
    stats.save(Path(folder, f"result-{rank}.safetensors"))
    if size > 1:
        for name, stats in other_jobs(distributed=True).items():
            stats.save(Path(folder, f"{name}-{rank}.safetensors"))
        try:
            run(model, seed=rank, distributed=True)
        except ValueError as error:
            print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
