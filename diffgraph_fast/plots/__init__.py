"""Pictures of a fitted `DiffusionGraph`. Each function draws on `ax`, or on a new figure, and returns it."""

from .fitted import plot_edge, plot_graph, plot_levels, plot_scores
from .pixels import plot_pixel_graph, plot_pixel_scores

__all__ = ["plot_edge", "plot_graph", "plot_levels", "plot_pixel_graph", "plot_pixel_scores", "plot_scores"]
