"""New matplotlib figures, or the command that installs it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..helpers.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def file_figure(size: tuple[float, float]) -> Figure:
    """A figure to save. Unlike pyplot's, it opens no window and needs no display."""
    return require("matplotlib.figure", "plot", "drawing the pictures").Figure(size, layout="constrained")


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "plotting").subplots(figsize=size, layout="constrained")[1]
