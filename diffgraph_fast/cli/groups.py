"""``fit --compare``: a graph for each of a label's two values, and the links that differ."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from ..comparison import compare
from ..estimator import DiffusionGraph
from ..helpers.trouble import DataWarning, InputError, Trouble
from ..output.findings import Comparison
from ..prepare.missing import is_missing
from ..tables import Table
from ..tables.messages import listed, quoted


def _text(value: Any) -> str:
    return str(value) if isinstance(value, str) else f"{value:.15g}"


def two_values(table: Table, name: str) -> NDArray:
    column = dict(table.others)[name]
    if len(values := np.unique(column[~is_missing(column)])) != 2:
        shown = listed(quoted(_text(value)) for value in values)
        raise ValueError(
            f"--compare needs a column with two values, and {name!r} has {len(values):,}: {shown}"
        )
    return values


def compared(whole: DiffusionGraph, table: Table, name: str) -> Comparison:
    """Each group is fitted with the settings of the `whole` table's graph."""
    values, graphs = two_values(table, name), []
    for value in values:
        rows = dict(table.others)[name] == value
        own = dataclasses.replace(table, values=np.where(rows[:, None], table.values, np.nan))
        # A series keeps the other group's rows as gaps, so that rows far apart do not pass for neighbours.
        if not whole.time_series or whole.group is not None:
            others = tuple((other, column[rows]) for other, column in table.others)
            own = dataclasses.replace(table, values=table.values[rows], others=others)
        adjust = [other for other in whole.adjust or () if other != name]
        graph = clone(whole).set_params(adjust=adjust, checkpoint=None)
        try:
            with warnings.catch_warnings():
                # The whole table has had its notes.
                warnings.simplefilter("ignore", DataWarning)
                graphs.append(graph.fit(own))
        except ValueError as error:
            cause = error.for_shell() if isinstance(error, Trouble) else error
            raise InputError(f"where {name!r} is {_text(value)!r}, {cause}") from error
    sizes = graphs[0].n_samples_, graphs[1].n_samples_
    return Comparison(name, (_text(values[0]), _text(values[1])), sizes, compare(*graphs, fdr=whole.fdr))
