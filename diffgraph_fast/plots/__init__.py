"""Pictures of graphs and posteriors. Each function draws on `ax`, or on a new figure, and returns it."""

from .fitted import plot_edge, plot_graph, plot_levels, plot_scores
from .pixels import plot_pixel_graph, plot_pixel_scores
from .posterior import plot_posterior

__all__ = [
    "plot_edge",
    "plot_graph",
    "plot_levels",
    "plot_pixel_graph",
    "plot_pixel_scores",
    "plot_posterior",
    "plot_scores",
]
