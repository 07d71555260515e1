"""A fitted graph as one safetensors file.

The file has named sections. A section's arrays are the tensors ``section.field``, and its other fields are
JSON. Stored files depend on these names, those of the `Covariates` and `Verdicts` fields included.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..answers.edges import Edge
from ..engine.stats import stats_from
from ..engine.views import pairs_of, sparse_symmetric, values_at
from ..helpers import storage
from ..independence.known import Known
from ..independence.verdicts import Verdicts
from ..models.loading import model_from
from ..prepare.columns import Name
from ..prepare.covariates import Covariates
from ..prepare.prepared import Prepared
from ..prepare.rows import Adjustments, Rows
from ..prepare.scores import Scores
from ..tables.categories import Category
from .result import Result

_KIND = "graph"


class SavedGraph(NamedTuple):
    parameters: dict[str, Any]
    seed: int
    names: list[Name]
    result: Result
    edges: list[Edge]
    pairs: NDArray[np.int64]  # (E, 2): the edges' nodes


def write_graph(path: storage.PathLike, graph: SavedGraph) -> None:
    result, prepared = graph.result, graph.result.prepared
    scored = pairs_of(result.pair_scores)
    sections: dict[str, Mapping[str, Any] | None] = {
        "parameters": {name: _plain(value) for name, value in graph.parameters.items()},
        "fit": {
            "seed": graph.seed,
            "names": graph.names,
            "n_rows": result.n_rows,
            "interactions": result.model.interactions,
            "tests_shapes": result.tests_shapes,
            "untested": result.untested,
        },
        "edges": {"pairs": graph.pairs, "values": np.array([edge._values() for edge in graph.edges])},
        "pair_scores": {"pairs": scored, "values": values_at(result.pair_scores, *scored.T)},
        "model": {**result.model.stored_tensors(), "blueprint": result.model.blueprint()},
        "stats": vars(result.stats),
        "verdicts": result.verdicts and result.verdicts._asdict(),
        "rows": {
            "values": prepared.rows.values,
            "shape": prepared.rows.shape,
            "data": prepared.data,
            "node_of": prepared.node_of,
            "varies": prepared.varies,
            "is_ranked": prepared.is_ranked,
            "is_from_version_2": prepared.is_from_version_2,
            "categories": prepared.rows.categories,
        },
        "known": result.known._asdict(),
        "adjustments": prepared.adjustments._asdict(),
        "covariate_columns": {
            str(position): _encoded(column)
            for position, column in enumerate(prepared.rows.covariates.values())
        },
        **_score_sections(prepared.scores, ""),
        **_score_sections(prepared.all_scores, "all_"),
    }
    tensors, details = {}, dict[str, Any]()
    for section, fields in sections.items():
        details[section] = None if fields is None else {}
        for name, value in (fields or {}).items():
            if isinstance(value, Tensor | np.ndarray):
                tensors[f"{section}.{name}"] = (
                    value if isinstance(value, Tensor) else torch.from_numpy(value.copy())
                )
            else:
                details[section][name] = _plain(value)
    storage.write(path, _KIND, tensors, details)


def _score_sections(scores: Scores | None, prefix: str) -> dict[str, Mapping[str, Any] | None]:
    if scores is None:
        return {}
    fields = scores._asdict()
    covariates = fields.pop("covariates")
    return {f"{prefix}normal_scores": fields, f"{prefix}covariates": covariates and covariates._asdict()}


def _scores(sections: dict[str, Any], prefix: str) -> Scores:
    covariates = sections[f"{prefix}covariates"]
    return Scores(**sections[f"{prefix}normal_scores"], covariates=covariates and Covariates(**covariates))


def read_graph(path: storage.PathLike) -> SavedGraph:
    tensors, sections = storage.read(path, _KIND)
    for key, tensor in tensors.items():
        section, _, name = key.partition(".")
        sections[section][name] = tensor if section in ("model", "stats") else tensor.numpy()
    fit, edges, scores = sections["fit"], sections["edges"], sections["pair_scores"]
    blueprint, names = sections["model"].pop("blueprint"), fit["names"]
    model = model_from(sections["model"], blueprint)
    model.interactions = [tuple(members) for members in fit["interactions"]]
    result = Result(
        prepared=_prepared(sections),
        n_rows=fit["n_rows"],
        model=model,
        stats=stats_from(sections["stats"]),
        pair_scores=sparse_symmetric(
            scores["values"], scores["pairs"][:, 0], scores["pairs"][:, 1], len(names)
        ),
        verdicts=sections["verdicts"] and Verdicts(**sections["verdicts"]),
        untested=fit["untested"],
        tests_shapes=fit["tests_shapes"],
        known=Known(**sections.get("known", {})),
    )
    described = [
        Edge._of(names[i], names[j], values, result.verdicts is not None)
        for (i, j), values in zip(edges["pairs"].tolist(), edges["values"].tolist(), strict=True)
    ]
    return SavedGraph(
        sections["parameters"],
        fit["seed"],
        names,
        result,
        result.marked(described, edges["pairs"]),
        edges["pairs"],
    )


def _prepared(sections: dict[str, Any]) -> Prepared:
    rows, given, columns = sections["rows"], sections["adjustments"], sections["covariate_columns"]
    adjustments = Adjustments(**given | {"adjust": tuple(given["adjust"])})
    covariates = {
        adjustments.columns[int(position)]: _decoded(columns[position])
        for position in sorted(columns, key=int)
    }
    categories = tuple(Category(*fields) for fields in rows.get("categories", ()))
    return Prepared(
        rows=Rows(rows["values"], tuple(rows["shape"]), sections["fit"]["names"], covariates, categories),
        data=torch.from_numpy(rows["data"]),
        scores=_scores(sections, ""),
        all_scores=_scores(sections, "all_") if "all_normal_scores" in sections else None,
        node_of=rows["node_of"],
        varies=rows["varies"],
        unobserved_pairs=sections["fit"]["untested"],
        order=np.arange(len(rows["data"])),
        adjustments=adjustments,
        is_ranked=rows["is_ranked"],
        is_from_version_2=rows.get("is_from_version_2", False),
    )


def _encoded(column: NDArray) -> NDArray:
    """Labels become a matrix of Unicode code points, since safetensors has no strings."""
    return column.view(np.int32).reshape(len(column), -1) if column.dtype.kind == "U" else column


def _decoded(array: NDArray) -> NDArray:
    return array.view(f"U{array.shape[1]}")[:, 0] if array.ndim == 2 else array


def _plain(value: Any) -> Any:
    """With Python's own numbers and lists, as JSON needs."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | dict):
        return [_plain(item) for item in value]
    return value
