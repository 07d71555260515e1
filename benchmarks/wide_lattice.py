"""`pair_stats` with no list of pairs, on a shuffled lattice: ``python -m benchmarks.wide_lattice SIDE``."""

import sys
import time

import diffgraph_fast as dg
from benchmarks.exact_models import Torus
from benchmarks.peak_memory import peak_mebibytes

_ANCHORS, _LEVELS = 16, (2, 9)


def main(side: int) -> None:
    model, start = Torus(side, seed=1000), time.perf_counter()
    graph = dg.select_graph(dg.pair_stats(model, model.rows(_ANCHORS, seed=1000), levels=_LEVELS))
    found = int(graph[tuple(model.edges().T.numpy())].sum())
    print(
        f"{found} of {2 * model.dim} edges and {graph.nnz // 2 - found} false ones, in "
        f"{model.calls / (_ANCHORS * len(_LEVELS)):.0f} calls for each anchor and level, "
        f"{time.perf_counter() - start:.0f} s and {peak_mebibytes():.0f} MiB"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]))
