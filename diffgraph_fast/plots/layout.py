"""Where the nodes of a graph go: each community by itself, and then the communities round each other."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, orthogonal_procrustes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import KDTree
from sklearn.manifold import smacof

from ..answers.edges import Edge
from ..answers.nodes import Node

Points = NDArray[np.float64]

_ASPECT, _MOAT, _MAX_SCALED = 1.4, 0.6, 1500
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def layout(edges: Sequence[Edge], nodes: Sequence[Node]) -> Points:
    """(D, 2), with no two nodes much nearer than 1. A node without edges is NaN."""
    number, dim = {node.name: position for position, node in enumerate(nodes)}, len(nodes)
    points, members = np.full((dim, 2), np.nan), defaultdict(list)
    if not edges:
        return points
    ends = np.array([(number[edge.source], number[edge.target]) for edge in edges], dtype=np.int32).T
    pulls = csr_array((np.array([edge._pull for edge in edges]), ends), shape=(dim, dim))
    pulls = pulls + pulls.T
    for position, node in enumerate(nodes):
        if node.community is not None:
            members[node.community].append(position)
    groups = [members[community] for community in sorted(members)]
    for group in groups:
        points[group] = _scaled(pulls[group][:, group], np.full(len(group), 0.5), 1.2)
    places = np.array(
        [(community, node) for community, group in enumerate(groups) for node in group], np.int32
    ).T
    belongs = csr_array((np.ones(places.shape[1]), places), shape=(len(groups), dim))
    between = belongs @ pulls @ belongs.T
    parts, labels = connected_components(between, directed=False)
    islands = []
    for part in (np.flatnonzero(labels == label) for label in range(parts)):
        _arrange(points, [groups[k] for k in part], between[part][:, part], pulls)
        islands.append([node for k in part for node in groups[k]])
    _pack(points, sorted(islands, key=len, reverse=True))
    return points


def _scaled(pulls: csr_array, radii: Points, slack: float) -> Points:
    """Discs of these `radii`, centred, whose distances follow the graph's. Stronger links are shorter."""
    count, links = len(radii), pulls.tocoo()
    turns = np.arange(count)
    spiral = np.sqrt(turns + 0.5)[:, None] * np.column_stack(
        [np.cos(turns * _GOLDEN_ANGLE), np.sin(turns * _GOLDEN_ANGLE)]
    )
    if count > _MAX_SCALED:
        return spiral[np.argsort(np.argsort(-np.diff(pulls.indptr), kind="stable"))] * 1.2 * radii.max()
    if count <= 2:
        return np.column_stack([(2 * turns - count + 1) * radii.mean() * slack, np.zeros(count)])
    off = links.row != links.col
    stretch = (links.data[off].max(initial=0) / links.data[off]) ** 0.15
    lengths = (radii[links.row[off]] + radii[links.col[off]]) * slack * stretch
    distances = shortest_path(csr_array((lengths, (links.row[off], links.col[off])), shape=links.shape))
    distances = np.minimum(distances, 1.5 * distances[np.isfinite(distances)].max(initial=1))
    distances = (distances + distances.T) / 2
    squares = distances**2 - (distances**2).mean(axis=0)
    sizes, axes = eigh(
        (squares.mean(axis=1, keepdims=True) - squares) / 2, subset_by_index=(count - 2, count - 1)
    )
    # The spiral parts the nodes that have the same neighbours.
    start = (axes * np.sqrt(sizes.clip(min=0)))[:, ::-1] + 0.1 * radii.mean() * spiral
    points = smacof(distances, init=start, n_init=1, max_iter=40, eps=1e-5)[0]
    points = _separated(points, radii)
    return points - (points.max(axis=0) + points.min(axis=0)) / 2


def _separated(points: Points, radii: Points) -> Points:
    """Push apart the discs that overlap."""
    for _ in range(300):
        i, j = KDTree(points).query_pairs(2 * radii.max(), output_type="ndarray").T
        offsets = points[i] - points[j]
        distances = np.hypot(*offsets.T).clip(min=1e-9)
        overlaps = (radii[i] + radii[j] - distances).clip(min=0)
        if (overlaps <= 0.04 * (radii[i] + radii[j])).all():
            break
        pushes = 0.5 * offsets * (overlaps / distances)[:, None]
        # In a crowd the pushes cancel, so it must also grow.
        points = points * (1.01 if np.count_nonzero(overlaps) > 2 * len(points) else 1)
        np.add.at(points, i, pushes)
        np.add.at(points, j, -pushes)
    return points


def _arrange(points: Points, groups: list[list[int]], between: csr_array, pulls: csr_array) -> None:
    """Move linked communities to their places, and turn each to face those that it is linked to."""
    if len(groups) == 1:
        return
    centres = _scaled(between, np.array([np.hypot(*points[group].T).max() + _MOAT for group in groups]), 1.0)
    homes = np.zeros_like(points)
    for group, centre in zip(groups, centres, strict=True):
        homes[group] = centre
    for group, centre in zip(groups, centres, strict=True):
        own = pulls[group]
        outward = own @ homes - own.sum(axis=1)[:, None] * centre
        points[group] = points[group] @ orthogonal_procrustes(points[group], outward)[0] + centre


def _pack(points: Points, islands: list[list[int]]) -> None:
    """Put the components in centred rows."""
    sizes = [np.ptp(points[island], axis=0) + np.array([1.3, 1.0]) for island in islands]
    width = max(max(size[0] for size in sizes), np.sqrt(_ASPECT * sum(size.prod() for size in sizes)))
    rows: list[list[int]] = [[]]
    used = 0.0
    for index, size in enumerate(sizes):
        if rows[-1] and used + size[0] > width * 1.1:
            rows, used = [*rows, []], 0.0
        rows[-1].append(index)
        used += size[0]
    top = 0.0
    for row in rows:
        height, left = max(sizes[index][1] for index in row), -sum(sizes[index][0] for index in row) / 2
        for index in row:
            own = points[islands[index]]
            points[islands[index]] = own - own.min(axis=0) + (left, top - (height + sizes[index][1]) / 2)
            left += sizes[index][0]
        top -= height
