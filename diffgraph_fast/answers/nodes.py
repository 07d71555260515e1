"""What is reported about each node."""

from collections.abc import Sequence
from typing import NamedTuple

from .edges import Edge


class Node(NamedTuple):
    """One column of a fitted `DiffusionGraph`.

    Attributes
    ----------
    name : str or int
    degree : int
        Its number of edges.
    strength : float
        The sum of their absolute weights.
    community : int or None
        Its group by Louvain's method, numbered from 0 by falling size. None without edges.
    """

    name: str | int
    degree: int
    strength: float
    community: int | None


def describe_nodes(edges: Sequence[Edge], names: Sequence[str | int]) -> list[Node]:
    import networkx

    # Numbers, since the order of a set of strings changes from one run to the next.
    number, network = {name: position for position, name in enumerate(names)}, networkx.Graph()
    for edge in edges:
        network.add_edge(number[edge.source], number[edge.target], weight=edge._pull, size=abs(edge.weight))
    # Partial correlations are small within a tight group, so a link also counts its paths of two steps.
    totals = dict(network.degree(weight="weight"))
    for i, j, link in network.edges(data=True):
        few, many = sorted((network[i], network[j]), key=len)
        link["bond"] = link["weight"] + sum(
            few[k]["weight"] * many[k]["weight"] / totals[k] for k in few if k in many
        )
    groups = networkx.community.louvain_communities(network, "bond", seed=0) if edges else []
    groups.sort(key=lambda group: (-len(group), min(group)))
    community = {node: rank for rank, group in enumerate(groups) for node in group}
    degrees, strengths = dict(network.degree), dict(network.degree(weight="size"))
    return [
        Node(name, degrees.get(k, 0), strengths.get(k, 0.0), community.get(k)) for k, name in enumerate(names)
    ]
