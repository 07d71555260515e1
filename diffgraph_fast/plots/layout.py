"""Where the nodes of a graph go."""

import networkx
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

Positions = dict[int, NDArray[np.float64]]

_MAX_SPREAD_NODES = 40
_MAX_SPREAD_WIDTH = 12
_ASPECT = 1.6


def spread_layout(network: networkx.Graph) -> Positions | None:
    """The components side by side, with nodes about 1 apart; None if that is too big to read."""
    if len(network) > _MAX_SPREAD_NODES or network.number_of_edges() > 2 * len(network):
        return None
    parts = [_component_layout(network, nodes) for nodes in _components(network)]
    sizes = [np.max(list(part.values()), axis=0) + 1 for part in parts]
    widest = max(width for width, _ in sizes)
    if widest > _MAX_SPREAD_WIDTH:
        return None
    packings = (_packed(parts, sizes, width) for width in np.arange(widest, _MAX_SPREAD_WIDTH + 0.5, 0.5))
    return min(packings, key=lambda packing: max(np.ptp(list(packing.values()), axis=0) * (1, _ASPECT)))


def ring_layout(network: networkx.Graph) -> Positions:
    """The nodes on the unit circle, with neighbours near each other."""
    order = [node for nodes in _components(network) for node in nodes]
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(order)) + 0.5) / len(order)
    return dict(zip(order, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def _components(network: networkx.Graph) -> list[list[int]]:
    """The largest first, each as a walk from a node with few edges."""
    components = sorted(networkx.connected_components(network), key=len, reverse=True)
    starts = (min(sorted(nodes), key=network.degree) for nodes in components)
    return [list(networkx.dfs_preorder_nodes(network, start)) for start in starts]


def _component_layout(network: networkx.Graph, nodes: list[int]) -> Positions:
    layout = networkx.kamada_kawai_layout(network.subgraph(nodes), pos=networkx.circular_layout(nodes))
    points = np.array([layout[node] for node in nodes])
    lengths = [np.linalg.norm(layout[i] - layout[j]) for i, j in network.edges(nodes)]
    points = _separated((points - points.mean(axis=0)) / np.median(lengths))
    points = points @ np.linalg.svd(points)[2].T  # the long side lies flat
    # Labels are wider than they are tall, so the horizontal gaps are stretched.
    points *= np.array([1.3, 0.9]) / max(pdist(points).min(), 1e-6)
    return dict(zip(nodes, points - points.min(axis=0), strict=True))


def _separated(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Push apart the points that are closer than 1."""
    for _ in range(50):
        offsets = points[:, None] - points
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True).clip(min=1e-6)
        points = points + 0.4 * (offsets * (1 / distances - 1).clip(min=0)).sum(axis=1)
    return points


def _packed(parts: list[Positions], sizes: list[NDArray[np.float64]], width: float) -> Positions:
    """The parts in centred rows of at most `width`."""
    rows: list[list[int]] = [[]]
    for index, size in enumerate(sizes):
        if rows[-1] and sum(sizes[other][0] + 0.3 for other in rows[-1]) + size[0] > width:
            rows.append([])
        rows[-1].append(index)
    positions, top = {}, 0.0
    for row in rows:
        height = max(sizes[index][1] for index in row)
        left = -sum(sizes[index][0] + 0.3 for index in row) / 2
        for index in row:
            corner = (left, top - (height + sizes[index][1]) / 2)
            positions.update({node: point + corner for node, point in parts[index].items()})
            left += sizes[index][0] + 0.3
        top -= height - 0.1
    return positions
