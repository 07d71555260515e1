"""The pictures of one edge: dots, bins, boxes or shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..answers.bins import FEWEST_ROWS, Axis, binned
from ..prepare.marginals import Floats
from ..prepare.prepared import Prepared
from .labels import labels_for
from .style import SIGN_COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_MARKER = 750


def draw_dots(points: Floats, ax: Axes) -> None:
    """`points` are rows of (x, y, H)."""
    x, y, hessian = points.T
    shown = _near(x) & _near(y)
    _scatter(ax, x[shown], y[shown], 22, hessian[shown], float(np.quantile(np.abs(hessian), 0.95)))
    if not shown.all():
        ax.set_title(f"Far outliers not shown: {(~shown).sum()}", loc="right", size=9)


def draw_bins(prepared: Prepared, pair: list[int], hessian: Floats, ax: Axes) -> None:
    axes = [Axis.of(prepared, node) for node in pair]
    counts, means = binned(axes[0], axes[1], hessian)
    y, x = np.nonzero(counts)
    largest = _LARGEST_MARKER * min(10 / max(counts.shape), 1.5) ** 2
    _scatter(ax, x, y, largest * counts[y, x] / max(counts.max(), 1), means[y, x], np.abs(means).max())
    ax.set(xlim=(-0.6, axes[0].size - 0.4), ylim=(-0.6, axes[1].size - 0.4))
    ax.set_title(f"Area shows the number of rows; under {FEWEST_ROWS} are not drawn", loc="right", size=9)
    _mark(ax, axes)


def draw_category_link(prepared: Prepared, pair: list[int], boxes: bool, ax: Axes) -> None:
    """The second column within each level of the first: as boxes, or else as shares."""
    group, other = (Axis.of(prepared, node) for node in pair)
    values = prepared.examples[:, pair[1]]
    if boxes:
        within = [values[(group.bins == level) & ~np.isnan(values)] for level in range(group.size)]
        ax.boxplot(
            within, positions=range(group.size), showfliers=False, medianprops={"color": SIGN_COLOURS[0]}
        )
    else:
        counts, _ = binned(group, other, np.zeros(len(values)))
        shares = counts / counts.sum(axis=0).clip(min=1)
        image = ax.imshow(shares, cmap="Greens", vmin=0, aspect="auto", origin="lower")
        ax.figure.colorbar(image, ax=ax, label="share within each column")
    _mark(ax, [group] if boxes else [group, other])


def _scatter(ax: Axes, x: NDArray, y: NDArray, sizes: float | NDArray, hessian: Floats, limit: float) -> None:
    limit = limit or 1
    dots = ax.scatter(x, y, sizes, hessian, cmap="RdBu", vmin=-limit, vmax=limit, ec="#52606d", lw=0.25)
    ax.figure.colorbar(dots, ax=ax, extend="both", label="H: local dependence, given all other columns")


def _mark(ax: Axes, axes: list[Axis]) -> None:
    for side, axis in zip((ax.xaxis, ax.yaxis), axes, strict=False):
        labels, style = labels_for(axis.labels)
        slant = {"rotation": 45, "ha": "right"} if side is ax.xaxis and sum(map(len, labels)) > 50 else {}
        side.set_ticks(axis.ticks, labels, **style | slant)  # type: ignore[arg-type]


def _near(values: Floats) -> NDArray[np.bool_]:
    low, high = np.quantile(values, (0.05, 0.95))
    reach = 3 * (high - low) or np.inf
    return (values >= low - reach) & (values <= high + reach)
