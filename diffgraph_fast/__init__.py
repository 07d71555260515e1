"""Graphs of direct dependence from the Hessians of diffusion models."""

import importlib
from typing import TYPE_CHECKING, Any

from . import pickles as _pickles

if TYPE_CHECKING:
    from . import datasets, metrics, plots, tables
    from .adapters import conditioned, from_denoiser, from_diffusers, from_score, from_velocity
    from .answers.edges import Edge
    from .answers.nodes import Node
    from .comparison import Difference, compare
    from .engine.ancestral import sample
    from .engine.checking.report import ModelReport, check_model
    from .engine.hessians import hessian_at, hessian_stats
    from .engine.pairs import grid_pairs, pair_stats
    from .engine.posterior import Posterior, posterior
    from .engine.stats import HessianStats, PairStats, load_stats
    from .estimator import DiffusionGraph, load_graph
    from .helpers.trouble import DataWarning
    from .kernels.interface import BackendUnavailableError
    from .models.loading import load_model
    from .schedule import Schedule
    from .selection.rules import select_graph
    from .streaming import StreamingCovariance, fused_step
    from .training.fit import fit_score

__version__ = "0.3.0"

__all__ = [
    "BackendUnavailableError",
    "DataWarning",
    "Difference",
    "DiffusionGraph",
    "Edge",
    "HessianStats",
    "ModelReport",
    "Node",
    "PairStats",
    "Posterior",
    "Schedule",
    "StreamingCovariance",
    "check_model",
    "compare",
    "conditioned",
    "datasets",
    "fit_score",
    "from_denoiser",
    "from_diffusers",
    "from_score",
    "from_velocity",
    "fused_step",
    "grid_pairs",
    "hessian_at",
    "hessian_stats",
    "load_graph",
    "load_model",
    "load_stats",
    "metrics",
    "pair_stats",
    "plots",
    "posterior",
    "sample",
    "select_graph",
    "tables",
]

# Names load on first use, so that `diffgraph-fast --help` does not wait for torch.
_HOMES = {
    "adapters": ("conditioned", "from_denoiser", "from_diffusers", "from_score", "from_velocity"),
    "answers.edges": ("Edge",),
    "answers.nodes": ("Node",),
    "comparison": ("Difference", "compare"),
    "helpers.trouble": ("DataWarning",),
    "engine.checking.report": ("ModelReport", "check_model"),
    "engine.ancestral": ("sample",),
    "engine.hessians": ("hessian_at", "hessian_stats"),
    "engine.pairs": ("grid_pairs", "pair_stats"),
    "engine.posterior": ("Posterior", "posterior"),
    "engine.stats": ("HessianStats", "PairStats", "load_stats"),
    "estimator": ("DiffusionGraph", "load_graph"),
    "kernels.interface": ("BackendUnavailableError",),
    "models.loading": ("load_model",),
    "schedule": ("Schedule",),
    "selection.rules": ("select_graph",),
    "streaming": ("StreamingCovariance", "fused_step"),
    "training.fit": ("fit_score",),
}

_pickles.register_old_modules()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
