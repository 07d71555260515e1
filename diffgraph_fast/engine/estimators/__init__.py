"""The estimators of the Hessian, behind the interface in `base`."""

from ..settings import Settings
from .autograd import Autograd
from .base import Estimator
from .probes import Probes
from .trajectories import Trajectories


def estimator_for(settings: Settings) -> type[Estimator]:
    kinds: dict[str, type[Estimator]] = {"probes": Probes, "autograd": Autograd}
    return kinds.get(settings.sampler, Trajectories)
