"""A job for the tests to kill: ``python -m tests.engine.job FOLDER [CALLS UNTIL THE LAST WORKER DIES]``."""

import os
import signal
import sys
from pathlib import Path

import diffgraph_fast as dg
from tests.exact import two_gaussians

LEVELS = (2, 5, 9, 14)
PAIRS = [(0, 1), (4, 2)]


def run(model, anchors=7, **options):
    return dg.hessian_stats(model, two_gaussians(5).rows(anchors), levels=LEVELS, **options)


def main(folder, calls_allowed=sys.maxsize):
    mixture = two_gaussians(5)
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))

    def model(x, t):
        if rank == size - 1 and mixture.calls > int(calls_allowed):
            os.kill(os.getpid(), signal.SIGKILL)
        return mixture(x, t)

    stats = run(model, checkpoint=Path(folder, "checkpoint"), distributed=size > 1)
    stats.save(Path(folder, f"result-{rank}.safetensors"))
    if size > 1:
        run(model, anchors=1, distributed=True).save(Path(folder, f"single-{rank}.safetensors"))
        options = {"levels": LEVELS, "n_trajectories": 20, "distributed": True}
        dg.pair_stats(mixture, mixture.rows(7), PAIRS, **options).save(
            Path(folder, f"pairs-{rank}.safetensors")
        )
        try:
            run(model, seed=rank, distributed=True)
        except ValueError as error:
            print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
