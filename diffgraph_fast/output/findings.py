"""All that one run of the command found."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..answers.nodes import Node
from ..answers.summary import EDGE_HEADINGS, edge_cells
from ..comparison import Difference
from ..engine.views import values_at
from ..estimator import DiffusionGraph


class Comparison(NamedTuple):
    name: str
    values: tuple[str, str]
    sizes: tuple[int, int]
    differences: list[Difference]

    def summary(self) -> str:
        count = len(self.differences)
        links = {0: "No link differs clearly", 1: "1 link differs"}.get(count, f"{count:,} links differ")
        groups = (f"{value} ({size:,} rows)" for value, size in zip(self.values, self.sizes, strict=True))
        return f"{links} between {self.name} = {' and '.join(groups)}"

    def headings(self) -> list[str]:
        return [f"weight in {value}" for value in self.values]


class Findings(NamedTuple):
    graph: DiffusionGraph
    nodes: list[Node]
    trouble: Sequence[str] = ()  # what may have misled the graph
    notes: Sequence[str] = ()  # what was left out or assumed
    stability: Any = None  # a matrix
    comparison: Comparison | None = None
    edge_values: tuple[Sequence[int], NDArray[np.float32]] | None = None  # and each row's line in the file
    dots: bool = False  # whether the report may hold single rows

    def edge_stability(self) -> list[float] | None:
        return (
            None
            if self.stability is None
            else values_at(self.stability, *self.graph._edge_pairs().T).tolist()
        )

    def edge_table(self) -> list[tuple[str, ...]]:
        """As text, under its headings."""
        rows = [EDGE_HEADINGS, *map(edge_cells, self.graph.edges_)]
        if (shares := self.edge_stability()) is None:
            return rows
        return [
            (*row, cell)
            for row, cell in zip(rows, ["stability", *(f"{share:.2f}" for share in shares)], strict=True)
        ]
