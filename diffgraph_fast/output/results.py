"""Everything that ``fit --out`` writes."""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from .. import __version__
from ..estimator import DiffusionGraph
from ..helpers.text import column_names
from .exports import write_edges, write_graphml
from .pictures import write_pictures
from .report import write_report

FORMAT_VERSION = 1


def write_results(
    graph: DiffusionGraph, folder: Path, table: str, notes: Sequence[str], reading: Mapping[str, object]
) -> None:
    """Write a table's results into `folder`, given the file's name, the notes and the reader's options."""
    settings = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "table": table,
        "reading": reading,
        "notes": list(notes),
        "rows": graph.n_samples_,
        "columns": column_names(graph),
        "seed": graph.seed_,
        "backend": graph.stats_.backend,
        "estimator": graph.get_params(),
    }
    # A file's name can hold surrogates, and their backslash escapes are valid JSON.
    text = json.dumps(settings, indent=2, ensure_ascii=False) + "\n"
    (folder / "settings.json").write_text(text, encoding="utf-8", errors="backslashreplace")
    write_edges(graph, folder / "edges.csv")
    write_graphml(graph, folder / "graph.graphml")
    graph.stats_.save(folder / "stats.safetensors")
    graph.model_.save(folder / "model.safetensors")
    try:
        pictures = write_pictures(graph, folder)
    except ImportError as error:
        pictures = []
        warnings.warn(str(error), stacklevel=1)
    write_report(graph, folder / "report.html", settings, pictures)
