"""Turns what a pickled estimator of version 0.1.0 or 0.2.0 holds into a `Result`."""

from collections import defaultdict
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.views import pairs_of, upper_triangle
from ..helpers.text import column_names
from ..independence.verdicts import Verdicts
from ..prepare.marginals import Ranks
from ..prepare.prepared import Prepared
from ..prepare.rows import Adjustments, Rows
from ..prepare.scores import Scores
from .result import Result

_NO_PAIRS = np.empty((0, 2), dtype=np.int64)
_VERSION_1_NAMES = {
    "_inner_model": "model",
    "_columns": "columns",
    "_kept_rows": "rows",
    "_kept_data": "data",
}


class Fitted(SimpleNamespace):
    """It has `model`, `columns`, `rows` and `data`, and from version 0.2.0 the three below."""

    is_ranked: bool
    remedies = Adjustments()
    remedied_rows: Rows | None = None


class Sample(NamedTuple):
    scores: NDArray
    seen: NDArray | None
    lumpy: NDArray
    covariates: Any
    shows_shapes: bool
    background: bool = False


class Confirmation(NamedTuple):
    q_values: NDArray  # a (D, D) matrix in version 0.1.0, as is the next
    beyond_doubt: NDArray
    pairs: NDArray = _NO_PAIRS
    untested: NDArray = _NO_PAIRS
    background: bool = False


def upgraded(graph: Any) -> Result | None:
    """Takes the old private attributes off `graph`. None if those versions did not fit it."""
    state = vars(graph)
    fitted, sample, tests = (state.pop(name, None) for name in ("_fitted", "_sample", "_confirmation"))
    if "_inner_model" in state:
        is_ranked = graph.marginals == "normal" or (graph.marginals == "auto" and not graph.image_shape_)
        fitted = Fitted(is_ranked=is_ranked, **{new: state.pop(old) for old, new in _VERSION_1_NAMES.items()})
    if fitted is None or "stats_" not in state:
        return None
    if sample is None:  # version 0.1.0 kept too few rows to test the shapes of links
        scores = Scores.of(Ranks.of(fitted.rows))
    else:
        values = (
            sample.scores if sample.seen is None else np.where(sample.seen, sample.scores, np.float32(np.nan))
        )
        scores = Scores(values, sample.lumpy, sample.covariates)
    names, constant = column_names(graph), set(graph.constant_columns_)
    # A time series does not need its rows' labels again, and version 0.2.0 did not keep them.
    rows = Rows(fitted.rows, graph.image_shape_ or (len(names),), names, {})
    prepared = Prepared(
        rows=rows if fitted.remedied_rows is None else _examples_first(fitted),
        data=fitted.data,
        scores=scores.at(slice(None), fitted.columns),
        node_of=fitted.columns,
        varies=np.array([name not in constant for name in names]),
        unobserved_pairs=_NO_PAIRS,
        order=np.arange(len(fitted.data)),
        adjustments=fitted.remedies,
        is_ranked=fitted.is_ranked,
        is_from_version_2=True,
    )
    return Result(
        prepared=prepared,
        n_rows=graph.n_samples_,
        model=fitted.model,
        stats=graph.stats_,
        pair_scores=graph.scores_,
        verdicts=tests and _verdicts(tests, prepared),
        untested=pairs_of(graph.untested_) if "untested_" in state else _NO_PAIRS,
        tests_shapes=sample is not None and sample.shows_shapes,
    )


def _examples_first(fitted: Any) -> Rows:
    """Version 0.2.0 kept all the adjusted rows in their own order, and apart from them a random few."""
    rows, places = fitted.remedied_rows, defaultdict(list)
    for place, row in enumerate(rows.values):
        places[row.tobytes()].append(place)
    first = [places[row.tobytes()].pop() for row in fitted.rows]
    rows = rows._replace(covariates={name: rows.covariates[name] for name in fitted.remedies.columns})
    return rows.at(np.concatenate([first, np.setdiff1d(np.arange(len(rows.values)), first)]))


def _verdicts(tests: Confirmation, prepared: Prepared) -> Verdicts:
    q_values, is_forced, pairs, untested, is_confounded = tests
    if q_values.ndim == 2:
        kept = upper_triangle(len(q_values)) & ((q_values < 1) | is_forced)
        q_values, is_forced, pairs = q_values[kept], is_forced[kept], np.argwhere(kept)
    pairs, untested = (np.sort(prepared.coordinates_of(each), axis=1) for each in (pairs, untested))
    return Verdicts(pairs, q_values, is_forced, untested, is_confounded)
