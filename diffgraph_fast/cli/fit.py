"""``diffgraph-fast fit``: from a table to its edges and a folder of results."""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from ..helpers.text import aligned, visible
from ..output.folder import output_folder
from ..output.text import EDGE_HEADINGS, edge_cells, summary
from .console import tell
from .run_options import add_run_options, check_run_options
from .table_options import add_table_options, table_from_options

if TYPE_CHECKING:
    from ..estimator import DiffusionGraph
    from ..tables import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `run` reads."""
    add = parser.add_argument
    add("table", metavar="TABLE", help="a CSV, TSV, xlsx, parquet or npy file, one column for each variable")
    add("--out", metavar="DIR", help="write the edges, pictures and a report to this folder")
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
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Fit the table, write the results if asked to, and print the edges."""
    _check_flags(args)
    with nullcontext() if args.out is None else output_folder(args.out, args.overwrite) as folder:
        table = table_from_options(args.table, args)
        notes = list(table.notes)
        for note in notes:
            tell("note", note)
        graph = _fitted(table, args)
        if graph.constant_columns_:
            from ..prepare.columns import constant_columns_note

            notes.append(constant_columns_note(graph.constant_columns_).for_shell())
            tell("note", notes[-1])
        if folder:
            from ..output.results import write_results

            write_results(graph, folder, Path(args.table).name, notes, _reading_options(args))
    # Printed last, so that a pipe that closes early cannot cost the results.
    print(f"{summary(graph)} (backend: {graph.stats_.backend}, seed: {graph.seed_})")
    if graph.edges_:
        print("\n" + aligned([EDGE_HEADINGS, *map(edge_cells, graph.edges_)], text_columns=2))
    if folder:
        print(f"\nThe results are in {visible(args.out)}: start with report.html")
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    check_run_options(args)
    if args.fdr is not None and not 0 < args.fdr < 1:
        raise ValueError(f"--fdr must be above 0 and below 1, not {args.fdr}")
    if args.fdr is not None and (args.selection or ("kmeans" if args.paper else "auto")) != "auto":
        raise ValueError("--fdr needs --selection auto, since kmeans runs no tests")
    if args.overwrite and args.out is None:
        raise ValueError("--overwrite needs --out")


def _fitted(table: Table, args: argparse.Namespace) -> DiffusionGraph:
    from ..estimator import DiffusionGraph
    from ..kernels.interface import BackendUnavailableError

    if args.device is not None:
        _check_device(args.device)
    flags = ("fdr", "selection", "model", "backend", "device", "checkpoint")
    given = {flag: getattr(args, flag) for flag in flags if getattr(args, flag) is not None}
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
