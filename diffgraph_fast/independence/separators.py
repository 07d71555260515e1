"""Which neighbours of a pair lie on another path between its ends, for all pairs from one depth-first search.

Those are the neighbours in the first and the last biconnected block on the way from one end to the other.
"""

from bisect import bisect_right

Pair = tuple[int, int]

# Either end's neighbours separate a pair, and using both protects against a missed edge. But regressing a hub
# on all its neighbours leaves no residual to test, so then only the other end's are used.
_MANY, _LOPSIDED = 16, 2


class Separators:
    """For the graph as it is now. `roots` names each node's connected component."""

    def __init__(self, neighbours: list[set[int]]) -> None:
        dim = len(neighbours)
        self.roots, self._parents, self._entered, self._left = ([-1] * dim for _ in range(4))
        self._children: list[list[int]] = [[] for _ in range(dim)]
        order: list[int] = []
        for root in range(dim):
            stack = [(root, -1)]
            while stack:
                node, parent = stack.pop()
                if self._entered[node] < 0:
                    self.roots[node], self._parents[node], self._entered[node] = root, parent, len(order)
                    order.append(node)
                    stack += [(other, node) for other in neighbours[node] if self._entered[other] < 0]
        lowest = [min((self._entered[other] for other in others), default=dim) for others in neighbours]
        for node in reversed(order):
            self._left[node] = max(self._left[node], self._entered[node])
            if (parent := self._parents[node]) >= 0:
                lowest[parent] = min(lowest[parent], lowest[node])
                self._left[parent] = max(self._left[parent], self._left[node])
        # A node stands for the edge to its parent, and a block is named by its first node.
        self._blocks = list(range(dim))
        for node in order:
            if (parent := self._parents[node]) >= 0:
                self._children[parent].append(node)
                if lowest[node] < self._entered[parent]:
                    self._blocks[node] = self._blocks[parent]
        self._neighbours = [tuple(others) for others in neighbours]
        self._by_block: dict[int, dict[int, set[int]]] = {}

    def _towards(self, node: int, goal: int) -> set[int]:
        step = node
        if self._entered[node] < self._entered[goal] <= self._left[node]:
            children = self._children[node]
            step = children[bisect_right(children, self._entered[goal], key=self._entered.__getitem__) - 1]
        if node not in self._by_block:
            self._by_block[node] = {}
            for other in self._neighbours[node]:
                deeper = node if self._entered[node] > self._entered[other] else other
                self._by_block[node].setdefault(self._blocks[deeper], set()).add(other)
        return self._by_block[node][self._blocks[step]]

    def sides(self, pair: Pair) -> tuple[set[int], set[int]]:
        """Two sets that each separate the pair: one from each end, or the same twice if one is a hub."""
        i, j = pair
        if self.roots[i] != self.roots[j]:
            return set(), set()
        first, second = self._towards(i, j), self._towards(j, i)
        few, many = sorted((first, second), key=len)
        if len(many) > max(_MANY, _LOPSIDED * len(few)):
            first = second = few
        return first - {i, j}, second - {i, j}

    def of(self, pair: Pair) -> set[int]:
        return set.union(*self.sides(pair))
