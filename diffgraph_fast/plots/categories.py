"""The picture of an edge that has a category at one end."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..prepare.prepared import Prepared
from .labels import labels_for
from .style import SIGN_COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_category_link(prepared: Prepared, pair: list[int], ax: Axes) -> None:
    """A box for each level or, for two categories, one's shares within each level of the other."""
    levels = {category.column: category.names for category in prepared.rows.categories}
    group, other = pair if pair[0] in levels else pair[::-1]
    codes, values = prepared.examples[:, [group, other]].T
    within = [values[(codes == code) & ~np.isnan(values)] for code in range(len(levels[group]))]
    if other in levels:
        shares = [
            np.bincount(own.astype(int), minlength=len(levels[other])) / max(len(own), 1) for own in within
        ]
        image = ax.imshow(np.transpose(shares), cmap="Greens", vmin=0, aspect="auto", origin="lower")
        ax.figure.colorbar(image, ax=ax, label="share within each column")
    else:
        ax.boxplot(
            within, positions=range(len(within)), showfliers=False, medianprops={"color": SIGN_COLOURS[0]}
        )
    for axis, column in ((ax.xaxis, group), (ax.yaxis, other)):
        labels, style = labels_for([prepared.rows.names[column], *levels.get(column, ())])
        axis.set_label_text(labels[0], **style)
        if column in levels:
            slant = (
                {"rotation": 45, "ha": "right"} if axis is ax.xaxis and sum(map(len, labels[1:])) > 50 else {}
            )
            axis.set_ticks(range(len(labels) - 1), labels[1:], **style | slant)  # type: ignore[arg-type]
