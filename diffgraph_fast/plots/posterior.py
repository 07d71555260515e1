"""A picture of what a model is unsure of."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..engine.posterior import Posterior
from ..helpers.checks import check_integer
from .figures import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The mean is moved by this many standard deviations along each component.
_STEP = 2


def plot_posterior(posterior: Posterior, point: int = 0, *, ax: Axes | None = None) -> Axes:
    """One point's posterior mean and standard deviation, and the mean moved both ways along each component.

    Parameters
    ----------
    posterior : Posterior
        Of images, (B, H, W) or (B, C, H, W), or of vectors, which are drawn as curves. Three channels are
        shown as colour, and any other number as their mean.
    point : int
    ax : matplotlib Axes, optional
        The panels are drawn inside it.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be the result of dg.posterior, not a {type(posterior).__name__}")
    point = check_integer("point", point, 0, len(posterior.mean) - 1)
    if posterior.mean.ndim > 4:
        raise ValueError(
            f"only vectors and images can be drawn, not the shape {tuple(posterior.mean.shape[1:])}"
        )
    mean, variance, eigenvalues, components = (
        getattr(posterior, name)[point].cpu().numpy()
        for name in ("mean", "variance", "eigenvalues", "components")
    )
    columns, spread = 1 + len(eigenvalues), np.sqrt(variance.clip(min=0))
    ax = axes_or_new(ax, (1.9 * columns, 4.2))
    ax.set_axis_off()

    def panel(row: int, column: int, title: str) -> Axes:
        inner = ax.inset_axes(((column + 0.04) / columns, 0.52 - row / 2, 0.92 / columns, 0.42))
        inner.set_title(title, size=9)
        inner.set(xticks=[], yticks=[])
        return inner

    limits = float(mean.min()), float(mean.max())
    _draw(panel(0, 0, "mean"), mean, limits, "gray")
    pooled = spread if spread.ndim < 3 else np.sqrt(np.square(spread).mean(axis=0))
    _draw(panel(1, 0, f"sd, up to {pooled.max():.2g}"), pooled, (0, float(pooled.max())), "magma")
    for column, (eigenvalue, component) in enumerate(zip(eigenvalues, components, strict=True), 1):
        move = _STEP * np.sqrt(max(eigenvalue, 0)) * component
        for row, (sign, moved) in enumerate((("+", mean + move), ("-", mean - move))):
            _draw(panel(row, column, f"component {column}: {sign}{_STEP} sd"), moved, limits, "gray")
    return ax


def _draw(ax: Axes, values: NDArray, limits: tuple[float, float], colours: str) -> None:
    if values.ndim == 1:
        ax.plot(values, lw=1)
        return
    scaled = np.clip((values - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)
    if values.ndim == 3:
        scaled = scaled.transpose(1, 2, 0) if len(values) == 3 else scaled.mean(axis=0)
    ax.imshow(scaled, cmap=colours, vmin=0, vmax=1, interpolation="nearest")
