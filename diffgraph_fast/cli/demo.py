"""``diffgraph-fast demo``: the main job on built-in data whose graph is known."""

import argparse

from ..answers.summary import summary
from ..helpers.text import aligned

_ROWS, _COLUMNS = 1000, 20


def run(args: argparse.Namespace) -> int:
    """Fit the butterfly distribution, and print the result beside the truth and beside correlation."""
    print(
        f"The butterfly: {_COLUMNS // 2} independent pairs (x, y), where y is x times a random number.\n"
        "Each y depends on its x, yet their true correlation is zero.\n",
        flush=True,
    )
    import numpy as np

    from ..datasets import butterfly
    from ..estimator import DiffusionGraph
    from ..metrics import hamming_distance

    X, truth = butterfly(_ROWS, _COLUMNS)
    graph = DiffusionGraph(random_state=0).fit(X)
    names = [f"{letter}{pair + 1}" for pair in range(_COLUMNS // 2) for letter in "xy"]
    correlation = np.asarray(np.corrcoef(X, rowvar=False))

    edges = [("source", "target", "score", "correlation", "true edge")]
    for edge in graph.edges_:
        i, j = int(edge.source), int(edge.target)
        verdict = "yes" if truth[i, j] else "no"
        edges.append((names[i], names[j], f"{edge.score:.2f}", f"{correlation[i, j]:.2f}", verdict))
    print(f"{summary(graph)} (backend: {graph.stats_.backend})\n\n{aligned(edges, text_columns=2)}\n")

    # Correlation is told how many edges there are, which the estimator is not.
    count = int(truth.sum()) // 2
    strength = np.triu(np.abs(correlation), 1)
    strongest = strength >= np.sort(strength, axis=None)[-count]
    results = [("", "true edges found", "false edges", "Hamming distance")]
    for method, found in (
        ("diffgraph-fast", graph.adjacency_),
        (f"the {count} strongest correlations", strongest | strongest.T),
    ):
        right, wrong = (found & truth).sum() // 2, (found & ~truth).sum() // 2
        results.append((method, f"{right} of {count}", str(wrong), str(hamming_distance(truth, found))))
    print(f"{aligned(results, text_columns=1)}\n\nOn your own data: diffgraph-fast fit TABLE --out results")
    return 0
