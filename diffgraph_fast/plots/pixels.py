"""Pictures of a graph on the pixel grid. Their axes count rows and columns from 1, as the paper does."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array, issparse

from ..helpers.checks import check_integer
from .figures import axes_or_new, file_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By the step (down, right) from an edge's first pixel to its second.
_DIRECTIONS = {(0, 1): "horizontal", (1, 0): "vertical", (1, -1): "diagonal /", (1, 1): "diagonal \\"}
DISTANT = "not touching"
_COLOURS = dict(
    zip(
        [*_DIRECTIONS.values(), DISTANT], ["#3e4c59", "#3e4c59", "#d55e00", "#0072b2", "#cc79a7"], strict=True
    )
)
_ZOOM = 3


def edges_by_direction(adjacency: ArrayLike, shape: Sequence[int]) -> dict[str, NDArray[np.intp]]:
    """For each direction, (edges, 2, 2): both ends' row and column. Channels are merged."""
    matrix, pixels = _checked("adjacency", adjacency, shape), shape[-2] * shape[-1]
    pairs = np.unique(np.sort(np.column_stack(matrix.nonzero()) % pixels, axis=1), axis=0)
    ends = np.stack(np.divmod(pairs[pairs[:, 0] < pairs[:, 1]], shape[-1]), axis=2)
    steps = ends[:, 1] - ends[:, 0]
    groups = {name: ends[(steps == step).all(axis=1)] for step, name in _DIRECTIONS.items()}
    return groups | {DISTANT: ends[(np.abs(steps) > 1).any(axis=1)]}


def plot_pixel_graph(adjacency: ArrayLike, shape: Sequence[int], *, ax: Axes | None = None) -> Axes:
    """The graph on the pixel grid, with a colour for each diagonal.

    Parameters
    ----------
    adjacency : bool array of shape (D, D), which may be sparse
    shape : (H, W) or (C, H, W)
        Two pixels are joined if any of their channels are.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    groups = edges_by_direction(adjacency, shape)
    ax = _grid_axes(ax, shape)
    from matplotlib.collections import LineCollection

    rows, columns = np.indices(shape[-2:]) + 1
    ax.scatter(columns, rows, s=min(4, 3000 / rows.size), c="#9aa5b1", linewidths=0, zorder=3)
    for name, ends in groups.items():
        label, width = f"{name} ({len(ends):,})", 0.5 if name == DISTANT else 1.3
        ax.add_collection(
            LineCollection(list(ends[..., ::-1] + 1), color=_COLOURS[name], lw=width, label=label)
        )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)
    return ax


def plot_pixel_scores(
    scores: ArrayLike, shape: Sequence[int], pixel: Sequence[int], *, ax: Axes | None = None
) -> Axes:
    """The score of one pixel with each of the others.

    Parameters
    ----------
    scores : array of shape (D, D)
        Such as ``graph.scores_``.
    shape : (H, W) or (C, H, W)
        Of several channels, the highest score is shown.
    pixel : (row, column)
        From 0, as NumPy indexes. The paper's pixel (15, 16) is ``(14, 15)``.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    matrix, (height, width) = _checked("scores", scores, shape), shape[-2:]
    if np.shape(pixel) != (2,):
        raise ValueError(f"pixel must be (row, column), not {pixel!r}")
    row = check_integer("the pixel's row", pixel[0], 0, height - 1)
    column = check_integer("the pixel's column", pixel[1], 0, width - 1)
    own = matrix[np.arange(row * width + column, matrix.shape[0], height * width)]
    values = np.ma.masked_array(
        (own.toarray() if issparse(own) else own).reshape(-1, height, width).max(axis=0)
    )
    values[row, column] = np.ma.masked
    ax = _grid_axes(ax, shape)
    image = ax.imshow(values, cmap="Blues", extent=(0.5, width + 0.5, height + 0.5, 0.5))
    ax.plot(column + 1, row + 1, "x", color="#d55e00")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="score")
    ax.set_title(f"Scores with row {row + 1}, column {column + 1}", size=10)
    return ax


def graph_figure(adjacency: Any, scores: Any, shape: Sequence[int], pixel: tuple[int, int]) -> Figure:
    """The paper's figure: the graph, and the scores around one pixel with their values."""
    figure = file_figure((11, 5.4))
    left, right = figure.subplots(1, 2)
    plot_pixel_graph(adjacency, shape, ax=left)
    values: np.ma.MaskedArray = np.ma.asarray(
        plot_pixel_scores(scores, shape, pixel, ax=right).images[0].get_array()
    )
    rows, columns = (
        range(max(centre - _ZOOM, 0), min(centre + _ZOOM + 1, length))
        for centre, length in zip(pixel, shape[-2:], strict=True)
    )
    right.set(xlim=(columns[0] + 0.5, columns[-1] + 1.5), ylim=(rows[-1] + 1.5, rows[0] + 0.5))
    for (row, column), value in np.ma.ndenumerate(values):
        if row in rows and column in columns:
            colour = "white" if value > (values.min() + values.max()) / 2 else "black"
            right.text(column + 1, row + 1, f"{value:.1f}", ha="center", va="center", size=9, color=colour)
    return figure


def samples_figure(real: NDArray, drawn: NDArray) -> Figure:
    """Two sheets of images in [-1, 1], (n, C, H, W), side by side."""
    figure = file_figure((9, 4.8))
    titles = ("Real images", "Samples from the model")
    for ax, images, title in zip(figure.subplots(1, 2), (real, drawn), titles, strict=True):
        side = math.isqrt(len(images))
        tiles = np.clip((images[: side * side] + 1) / 2, 0, 1)
        tiles = tiles[:, :3] if tiles.shape[1] in (3, 4) else tiles.mean(axis=1, keepdims=True)
        tiles = np.pad(tiles, ((0, 0), (0, 0), (0, 1), (0, 1)), constant_values=0.4)
        channels, height, width = tiles.shape[1:]
        sheet = tiles.reshape(side, side, channels, height, width).transpose(0, 3, 1, 4, 2)
        sheet = sheet.reshape(side * height, side * width, channels)[:-1, :-1]
        ax.imshow(sheet, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    return figure


def _checked(name: str, matrix: Any, shape: Sequence[int]) -> Any:
    """A (D, D) array, which may be sparse."""
    if np.ndim(shape) != 1 or len(shape) < 2:
        raise ValueError(f"shape must be (H, W) or (C, H, W), not {shape!r}")
    array = csr_array(matrix) if issparse(matrix) else np.asarray(matrix)
    dim = math.prod(check_integer("a length in shape", n, 1) for n in shape)
    if array.shape != (dim, dim):
        raise ValueError(
            f"{name} must be ({dim}, {dim}) for images of shape {tuple(shape)}, not {array.shape}"
        )
    return array


def _grid_axes(ax: Axes | None, shape: Sequence[int]) -> Axes:
    ax = axes_or_new(ax, (6, 6))
    ax.set(xlim=(0.5, shape[-1] + 0.5), ylim=(shape[-2] + 0.5, 0.5), xlabel="column", ylabel="row")
    ax.set_aspect("equal")
    ax.locator_params(integer=True)
    return ax
