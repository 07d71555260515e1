"""`compare`: the links that differ between two groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .answers.differences import differences
from .estimator import DiffusionGraph
from .helpers.checks import check_fdr
from .helpers.text import column_names
from .helpers.trouble import notice
from .prepare.columns import listed
from .prepare.scores import Scores


class Difference(NamedTuple):
    """A pair of columns whose link differs between two groups.

    Attributes
    ----------
    source, target : str or int
    weight_a, weight_b : float
        The pair's partial correlation in each group, as for `Edge.weight`, or with a category its strength.
    q_value : float
        The smallest `fdr` at which the difference is reported.
    kind : {"strength", "sign", "shape"}
        Where the clearest evidence lies. A link can change its shape while its weights are equal.
    """

    source: str | int
    target: str | int
    weight_a: float
    weight_b: float
    q_value: float
    kind: str


def compare(a: DiffusionGraph, b: DiffusionGraph, *, fdr: float = 0.05) -> list[Difference]:
    """The pairs whose link differs between two graphs, the surest first.

    The difference itself is tested, for every pair that is an edge in either graph. The two must be fitted on
    different, independent rows.

    Parameters
    ----------
    a, b : DiffusionGraph
        Their columns are matched by name. Any that do not vary in both are left out, with a warning.
    fdr : float
        The share of false reports to stay under.

    Returns
    -------
    list of Difference
    """
    for graph in (a, b):
        if not isinstance(graph, DiffusionGraph):
            raise TypeError(f"compare takes two fitted DiffusionGraphs, not a {type(graph).__name__}")
        check_is_fitted(graph)
    check_fdr(fdr)
    shared, places = _shared_columns(a, b)
    number = {name: position for position, name in enumerate(shared)}
    ends = [(number.get(edge.source, -1), number.get(edge.target, -1)) for edge in (*a.edges_, *b.edges_)]
    pairs = np.unique(np.sort(np.array(ends, dtype=np.int64).reshape(-1, 2), axis=1), axis=0)
    if not len(pairs := pairs[pairs[:, 0] >= 0]):
        return []
    fits = a._result.prepared, b._result.prepared

    def aligned(*scores: Scores) -> list[Scores]:
        own = zip(scores, fits, places, strict=True)
        parts = [each.at(slice(None), fit.coordinates_of(nodes)) for each, fit, nodes in own]
        return _with_shared_codes(parts, (a, b), places)

    samples, is_long = aligned(*(fit.scores for fit in fits)), any(fit.all_scores for fit in fits)
    wholes = aligned(*(fit.all_scores or fit.scores for fit in fits)) if is_long else ()
    is_confounded = a._result.is_confounded or b._result.is_confounded
    verdicts = differences(samples[0], samples[1], pairs, is_confounded, wholes)
    found = []
    for k in np.flatnonzero(verdicts.q_values <= fdr):
        first, second = verdicts.weights[:, k].tolist()
        # A weight that is next to nothing has no sign to change.
        reverses = first * second < 0 and min(abs(first), abs(second)) > max(abs(first), abs(second)) / 3
        kind = "shape" if verdicts.in_shape[k] else "sign" if reverses else "strength"
        found.append(
            Difference(
                shared[pairs[k, 0]], shared[pairs[k, 1]], first, second, float(verdicts.q_values[k]), kind
            )
        )
    return sorted(found, key=lambda difference: difference.q_value)


def _levels(graph: DiffusionGraph) -> dict[int, Sequence[str]]:
    """Without the pooled level, which can hold other labels in each group."""
    return {category.column: category.levels for category in graph._result.prepared.rows.categories}


def _with_shared_codes(
    scores: list[Scores], graphs: Sequence[DiffusionGraph], places: np.ndarray
) -> list[Scores]:
    """Each fit has its own codes. A level that only one has counts as missing."""
    levels, counts = [_levels(graph) for graph in graphs], scores[0].levels.copy()
    values = [each.values.copy() for each in scores]
    for column in np.flatnonzero(counts):
        names = [own[place] for own, place in zip(levels, places[:, column], strict=True)]
        shared = [name for name in names[0] if name in names[1]]
        counts[column] = len(shared)
        for own, codes in zip(names, values, strict=True):
            recoded = np.array([*(shared.index(name) if name in shared else np.nan for name in own), np.nan])
            codes[column] = recoded[np.nan_to_num(codes[column], nan=-1).astype(int)]
    return [each._replace(values=own, level_counts=counts) for each, own in zip(scores, values, strict=True)]


def _shared_columns(a: DiffusionGraph, b: DiffusionGraph) -> tuple[list[str | int], np.ndarray]:
    """Their names, and their positions in each graph, (2, D)."""
    names = [column_names(graph) for graph in (a, b)]
    if isinstance(names[0][0], int) and len(names[0]) != len(names[1]):
        raise ValueError(
            f"the graphs have {len(names[0])} and {len(names[1])} columns, and no names to match them by"
        )
    positions = [{name: position for position, name in enumerate(each)} for each in names]
    constant = {*a.constant_columns_, *b.constant_columns_}
    shared = [name for name in names[0] if name in positions[1] and name not in constant]
    first, second = (
        {own[k]: set(found) for k, found in _levels(graph).items()}
        for graph, own in zip((a, b), names, strict=True)
    )
    unlike = {
        name
        for name in first.keys() | second.keys()
        if len(first.get(name, set()) & second.get(name, set())) < 2
    }
    shared = [name for name in shared if name not in unlike]
    if len(shared) < 2:
        raise ValueError("the two graphs must have at least two varying columns with the same names")
    if rest := sorted({*names[0], *names[1]} - set(shared), key=str):
        notice(
            f"compared without {listed(rest)}, which are absent or constant in a group, or share no levels"
        )
    return shared, np.array([[each[name] for name in shared] for each in positions])
