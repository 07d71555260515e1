"""Tables and figures from the simulation study's cells."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import diffgraph_fast as dg
from benchmarks.families import DISCRETISERS, NETWORKS, OTHER_FAMILIES, PAPER_FAMILIES
from diffgraph_fast.helpers.atomic import atomic_path

DISCRETE_BASES = ("independent", "gaussian_0.7", "copula")
_GRID_FAMILIES, _GRID_SIZES = list(PAPER_FAMILIES)[:4], [100, 200, 300, 500, 1000]
_THREE_VARIABLE_SIZES = (50, 500, 5000)
_METRICS = {"hamming": "Hamming distance", "tpr": "TPR", "fdr": "FDR"}
_CURVES = {
    "default": "diffgraph_fast",
    "published_ddpm": "the paper's method (published)",
    "published_lsing": "L-SING (published)",
    "glasso": "graphical lasso",
    "npn": "nonparanormal",
}


def _markdown(title: str, table: pd.DataFrame) -> str:
    cells = table.map(lambda value: "" if pd.isna(value) else f"{round(value, 3):g}")
    lines = [["", *map(str, table.columns)], ["---"] * (table.shape[1] + 1)]
    lines += [[", n = ".join(map(str, np.atleast_1d(name))), *row] for name, row in cells.iterrows()]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=80)


def _error_figure(means: pd.DataFrame) -> Figure:
    families = [family for family in PAPER_FAMILIES if family in set(means["family"])]
    figure = Figure(figsize=(3 * len(families) + 1, 7.5), layout="constrained")
    axes = figure.subplots(3, len(families), sharex=True, squeeze=False)
    for column, family in zip(axes.T, families, strict=True):
        column[0].set(title=family, xscale="log")
        column[0].set_yscale("symlog", linthresh=1)
        column[-1].set_xlabel("n")
        for colour, (method, label) in enumerate(_CURVES.items()):
            curve = means[(means["family"] == family) & (means["method"] == method)]
            style = {"lw": 2.5, "zorder": 3} if method == "default" else {"lw": 1.2}
            for ax, metric in zip(column, _METRICS, strict=True):
                ax.plot(curve["n"], curve[metric], ".-", color=f"C{colour}", label=label, **style)
        column[0].set_ylim(bottom=-0.05)
    for ax, name in zip(axes[:, 0], _METRICS.values(), strict=True):
        ax.set_ylabel(name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_CURVES))
    return figure


def _three_variable_figure() -> Figure:
    schedule, levels = dg.Schedule.linear(), list(range(1, 31))
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplots(1, len(_THREE_VARIABLE_SIZES), sharey=True, squeeze=False)[0]
    for ax, n in zip(axes, _THREE_VARIABLE_SIZES, strict=True):
        X, _ = dg.datasets.three_variables(n, seed=1000)
        stats = dg.hessian_stats(dg.fit_score(X), X[:128], levels=levels)
        covariance = np.linalg.inv([[1, 0.7, 0], [0.7, 1, 0.5], [0, 0.5, 1]])
        exact = np.abs(
            np.linalg.inv(
                [schedule.mu[k] ** 2 * covariance + schedule.sigma[k] ** 2 * np.eye(3) for k in levels]
            )
        )
        for colour, (i, j) in enumerate([(0, 1), (1, 2), (0, 2)]):
            ax.plot(levels, stats.mean_abs[:, i, j].cpu(), color=f"C{colour}", label=f"|H{i + 1}{j + 1}|")
            ax.plot(levels, exact[:, i, j], "--", color=f"C{colour}")
        ax.set(title=f"n = {n}", xlabel="level")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", title="dashed: exact")
    return figure


def write(results: list[dict[str, Any]], published: Path, folder: Path) -> str:
    """Write tables.md, errors.png and three_variables.png, and return the tables."""
    rows = pd.DataFrame(
        {
            "family": cell["family"],
            "n": cell["n"],
            "method": method,
            "precision": cell.get("partial_precision" if method == "partial" else "precision"),
            **errors,
        }
        for cell in results
        for method, errors in cell["methods"].items()
    ).astype({"precision": float})
    means = rows.groupby(["family", "n", "method"], as_index=False).mean()
    sections = []
    if published.exists():
        quoted = pd.read_csv(published).rename(columns={"distribution": "family"})
        quoted = quoted.merge(means[["family", "n"]].drop_duplicates())
        means = pd.concat([means, quoted.assign(method="published_" + quoted["method"])])
    else:
        sections.append(f"The published errors are left out: there is no {published}.\n")

    def pivot(families: Any, metric: str = "hamming") -> pd.DataFrame:
        return means[means["family"].isin(families)].pivot(
            index=["family", "n"], columns="method", values=metric
        )

    grid = pivot(_GRID_FAMILIES).query("n in @sizes", local_dict={"sizes": _GRID_SIZES})
    totals = grid.groupby("family").sum().T.assign(total=grid.sum())
    sections.append(_markdown("Mean Hamming distance, summed over n = 100, 200, 300, 500, 1000", totals))
    if not (paper := pivot(PAPER_FAMILIES)).empty:
        sections.append(_markdown("Mean Hamming distance of the default", paper["default"].unstack()))
        _save(_error_figure(means), folder / "errors.png")
    if not (others := pivot(OTHER_FAMILIES)).empty:
        rates = pivot(OTHER_FAMILIES, "fdr")
        others = others[["default", "hessian_alone", "tests_alone", "npn"]].assign(
            average_precision=pivot(OTHER_FAMILIES, "precision")["default"],
            fdr_at_005=rates["default"],
            fdr_at_02=rates["fdr_0.2"],
        )
        sections.append(
            _markdown("Other families: mean Hamming distance, and the default's other figures", others)
        )
    if not (table := pivot(NETWORKS)).empty:
        precision = pivot(NETWORKS, "precision")
        table = table[["default", "fdr_0.2", "huge", "partial"]].assign(
            average_precision=precision["default"], that_of_partial=precision["partial"]
        )
        sections.append(_markdown("Real networks: mean Hamming distance, and the ranking of pairs", table))
    discrete = [f"{base}+{kind}" for base in DISCRETE_BASES for kind in DISCRETISERS]
    if not (table := pivot(discrete)).empty:
        table = table[["default"]].assign(
            tpr=pivot(discrete, "tpr")["default"], average_precision=pivot(discrete, "precision")["default"]
        )
        sections.append(_markdown("Discretised columns, against the graph before discretising", table))
    pooled = rows[rows["family"].isin([*PAPER_FAMILIES, *OTHER_FAMILIES])].groupby("method")[["fdr"]].mean()
    sections.append(_markdown("Mean FDR over every continuous cell", pooled))
    _save(_three_variable_figure(), folder / "three_variables.png")
    text = "\n".join(sections)
    with atomic_path(folder / "tables.md") as temporary:
        temporary.write_text(text)
    return text
