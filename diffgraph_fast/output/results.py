"""Everything that ``fit --out`` writes."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path

from .. import __version__
from ..helpers.text import column_names
from .exports import write_graphml, write_tables
from .findings import Findings
from .pictures import write_pictures
from .report import write_report

FORMAT_VERSION = 1


def write_results(findings: Findings, folder: Path, table: str, reading: Mapping[str, object]) -> None:
    """Write a table's results into `folder`, given the file's name and the reader's options."""
    graph, comparison = findings.graph, findings.comparison
    settings = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "table": table,
        "reading": reading,
        "notes": [*findings.trouble, *findings.notes],
        "rows": graph.n_samples_,
        "columns": column_names(graph),
        "seed": graph.seed_,
        "backend": graph.stats_.backend,
        "estimator": graph.get_params(),
        "compared": comparison
        and {"column": comparison.name, "a": comparison.values[0], "b": comparison.values[1]},
    }
    # A file's name can hold surrogates, and their backslash escapes are valid JSON.
    text = json.dumps(settings, indent=2, ensure_ascii=False) + "\n"
    (folder / "settings.json").write_text(text, encoding="utf-8", errors="backslashreplace")
    write_tables(findings, folder)
    write_graphml(findings, folder / "graph.graphml")
    graph.stats_.save(folder / "stats.safetensors")
    graph.model_.save(folder / "model.safetensors")
    try:
        pictures = write_pictures(graph, folder, findings.dots)
    except ImportError as error:
        pictures = []
        warnings.warn(str(error), stacklevel=1)
    write_report(findings, folder / "report.html", settings, pictures)
