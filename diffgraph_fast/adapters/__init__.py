"""Presents other people's models as ``model(x, t)``, with integer levels and a known schedule."""

from .condition import conditioned
from .denoiser import from_denoiser
from .diffusers import from_diffusers
from .pickles import moved_class as __getattr__  # noqa: F401
from .score import from_score
from .velocity import from_velocity

__all__ = ["conditioned", "from_denoiser", "from_diffusers", "from_score", "from_velocity"]
