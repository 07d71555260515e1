"""``diffgraph-fast fit``: from a table to its edges and a folder of results."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..answers.summary import DIFFERENCE_HEADINGS, difference_cells, sample_note, summary
from ..helpers.progress import stage
from ..helpers.text import aligned, visible
from ..helpers.trouble import DataWarning
from ..output.folder import TABLE_RESULTS, output_folder
from .console import tell
from .run_options import add_run_options, check_run_options
from .table_options import add_table_options, split_names, table_from_options

if TYPE_CHECKING:
    from ..estimator import DiffusionGraph
    from ..output.findings import Findings
    from ..tables import Table

_DOTS_NOTE = (
    "with --dots, report.html holds up to 1,000 whole rows of the table, which anyone who has the file can "
    "read: share it only where you would share the table"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `run` reads."""
    add = parser.add_argument
    add("table", metavar="TABLE", help="a CSV, xlsx, parquet, npy, SPSS, Stata, h5ad or mtx file")
    add("--out", metavar="DIR", help="write the edges, pictures and a report to this folder")
    add(
        "--dots",
        action="store_true",
        help="draw edges with a dot for each row. The report then holds up to 1000 whole rows of the table",
    )
    add_run_options(parser)
    add("--fdr", metavar="RATE", type=float, help="the share of false edges to stay under (default: 0.05)")
    add(
        "--selection",
        choices=("auto", "kmeans"),
        help="auto (default) tests the edges; kmeans is the paper's rule, which finds edges even in noise",
    )
    add("--model", choices=("auto", "pairwise", "mlp", "paper"), help="the score model (default: auto)")
    add("--paper", action="store_true", help="follow the published recipe, which is far slower")
    add("--backend", choices=("auto", "reference", "cpu", "triton", "cuda"), help="(default: auto)")
    add("--device", metavar="NAME", help="such as cpu or cuda:1 (default: a GPU if there is one)")
    add = parser.add_argument_group("what is in the table").add_argument
    add(
        "--adjust",
        metavar="NAMES",
        type=split_names,
        action="extend",
        help="condition on these, such as batch or age",
    )
    add("--group", metavar="NAME", help="the subject of each row: find the graph within subjects")
    add("--time-series", action="store_true", help="rows are in time: find the graph given the recent past")
    add("--compositional", action="store_true", help="rows are shares or counts with an arbitrary total")
    add("--required", metavar="FILE", help="pairs that are edges: a CSV file with two names on each line")
    add("--forbidden", metavar="FILE", help="pairs that are not edges, in the same form")
    add("--no-checks", action="store_true", help="give no notes on these, and keep repeated rows")
    add = parser.add_argument_group("further answers").add_argument
    add("--compare", metavar="NAME", help="find the links that differ between this column's two values")
    add("--stability", metavar="N", type=int, help="each pair's share of selections in N halves, such as 50")
    add("--edge-values", action="store_true", help="write each edge's strength at each row, with --out")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Fit the table, write the results if asked to, and print the edges."""
    _check_flags(args)
    with _results_folder(args) as folder:
        findings = _findings(args)
        if folder:
            with stage(None, "Writing the results"):
                from ..output.results import write_results

                write_results(findings, folder, Path(args.table).name, _reading_options(args))
    # Printed last, so that a pipe that closes early cannot cost the results.
    graph, comparison = findings.graph, findings.comparison
    print(f"{summary(graph)} (backend: {graph.stats_.backend}, seed: {graph.seed_})")
    if graph.edges_:
        print("\n" + aligned(findings.edge_table(), text_columns=2))
    if comparison:
        print(f"\n{visible(comparison.summary())}")
    if comparison and comparison.differences:
        headings = (*DIFFERENCE_HEADINGS, *map(visible, comparison.headings()))
        print("\n" + aligned([headings, *map(difference_cells, comparison.differences)], text_columns=3))
    if folder:
        print(f"\nThe results are in {visible(args.out)}: start with report.html")
    return 0


def _results_folder(args: argparse.Namespace) -> AbstractContextManager[Path | None]:
    if args.out is None:
        return nullcontext()
    asked = {
        "differences.csv": args.compare,
        "stability.csv": args.stability,
        "edge_values.csv": args.edge_values,
        "forbidden.csv": args.forbidden,
    }
    names = TABLE_RESULTS | {name for name, given in asked.items() if given}
    inputs = [path for path in (args.table, args.required, args.forbidden) if path is not None]
    return output_folder(args.out, args.overwrite, names, inputs)


@contextmanager
def _as_notes(notes: list[str]) -> Iterator[None]:
    """Print and keep each `DataWarning`."""
    show = warnings.showwarning

    def noted(message: Any, *rest: Any, **options: Any) -> None:
        if not isinstance(message, DataWarning):
            show(message, *rest, **options)
        elif message.for_shell() not in notes:
            notes.append(message.for_shell())
            tell("note", notes[-1])

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = noted
        yield


def _findings(args: argparse.Namespace) -> Findings:
    aside = [name for name in (args.group, args.compare, *(args.adjust or ())) if name is not None]
    with stage(None, "Reading the table"):
        table = table_from_options(args.table, args, aside, args.time_series)
    from ..tables.pairs import read_pairs

    notes, nodes = list(table.notes), [*table.names, *table.categories]
    known = {
        name: read_pairs(path, nodes, f"--{name}", notes)
        for name in ("required", "forbidden")
        if (path := getattr(args, name)) is not None
    }
    for note in notes:
        tell("note", note)
    names = [name for name, _ in table.others[: len(aside)]]
    group = None if args.group is None else names.pop(0)

    with stage(None, "Loading PyTorch"):
        from ..output.findings import Findings
        from ..prepare.columns import constant_columns_note
        from .groups import compared, two_values

    if args.compare is not None:
        two_values(table, names[0])
    trouble: list[str] = []
    with _as_notes(trouble):
        graph = _fitted(table, args, adjust=names or None, group=group, **known)
        comparison = None if args.compare is None else compared(graph, table, names[0])
    later = [sample_note(graph), _DOTS_NOTE * args.dots]
    if graph.constant_columns_:
        later.append(constant_columns_note(graph.constant_columns_, bool(aside)).for_shell())
    for note in filter(None, later):
        notes.append(note)
        tell("note", note)
    stability = None if args.stability is None else graph.stability(args.stability)
    with stage(None, "Describing the columns and rows"):
        values = (table.lines, graph.edge_values(table)) if args.edge_values else None
        return Findings(graph, graph.nodes(), trouble, notes, stability, comparison, values, args.dots)


def _check_flags(args: argparse.Namespace) -> None:
    check_run_options(args)
    if args.fdr is not None and not 0 < args.fdr < 1:
        raise ValueError(f"--fdr must be above 0 and below 1, not {args.fdr}")
    tests = (args.selection or ("kmeans" if args.paper else "auto")) == "auto"
    if args.fdr is not None and not tests:
        raise ValueError("--fdr needs --selection auto, since kmeans runs no tests")
    if args.stability is not None and (args.stability < 1 or not tests):
        raise ValueError("--stability needs --selection auto, and a count of at least 1")
    of_files = {"--overwrite": args.overwrite, "--edge-values": args.edge_values, "--dots": args.dots}
    for flag, given in of_files.items():
        if given and args.out is None:
            raise ValueError(f"{flag} needs --out")


def _fitted(table: Table, args: argparse.Namespace, **given: Any) -> DiffusionGraph:
    from ..estimator import DiffusionGraph
    from ..kernels.interface import BackendUnavailableError

    if args.device is not None:
        _check_device(args.device)
    flags = ("fdr", "selection", "model", "backend", "device", "checkpoint", "time_series", "compositional")
    given |= {"missing": args.gaps or "use", "checks": not args.no_checks}
    given |= {flag: getattr(args, flag) for flag in flags if getattr(args, flag) is not None}
    graph = (DiffusionGraph.paper if args.paper else DiffusionGraph)(random_state=args.seed, **given)
    try:
        return graph.fit(table)
    except BackendUnavailableError as error:
        raise ValueError(f"{error}: choose another --backend (diffgraph-fast doctor lists them)") from error


def _check_device(name: str) -> None:
    import torch

    try:
        torch.zeros(1, device=name).item()
    except Exception as error:  # torch's type of error depends on the kind of device
        raise ValueError(f"--device {name} cannot be used (diffgraph-fast doctor lists devices)") from error


def _reading_options(args: argparse.Namespace) -> dict[str, object]:
    """The table options that were given."""
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    options = {name: getattr(args, name) for name in vars(parser.parse_args([]))}
    return {name: value for name, value in options.items() if value is not None}
