"""``diffgraph-fast doctor --report``: whole `hessian_stats` calls on each backend, as a Markdown table."""

import copy
import functools
import itertools
import time
from collections.abc import Iterator, Sequence

import torch

from ..datasets import butterfly
from ..engine.hessians import hessian_stats
from ..engine.stats import HessianStats
from ..kernels.interface import BackendUnavailableError
from ..kernels.registry import BACKENDS, SelfCheckError
from ..kernels.selfcheck import TOLERANCE
from ..models.base import ScoreModel
from ..training.fit import fit_score

# One for each route that a GPU takes: in registers, through the workspace, and with matrix products.
CASES = (("pairwise", 20), ("pairwise", 200), ("mlp", 20))
_SAMPLERS = ("probes", "midpoint")
_ROWS, _CPU_ANCHORS, _GPU_ANCHORS = 500, 8, 128


@functools.cache
def _trained(kind: str, dim: int) -> tuple[ScoreModel, torch.Tensor]:
    rows = torch.from_numpy(butterfly(_ROWS, dim)[0]).float()
    return fit_score(rows, kind, steps=20, progress=False), rows


def clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _timed(
    model: ScoreModel, anchors: torch.Tensor, sampler: str, backend: str
) -> tuple[HessianStats, float]:
    """The first of two calls compiles."""
    for _ in range(2):
        start = clock(anchors.device)
        stats = hessian_stats(
            model, anchors, levels=(4, 24), sampler=sampler, backend=backend, progress=False, check=False
        )
    return stats, clock(anchors.device) - start


def _results(kind: str, dim: int, sampler: str, device: torch.device) -> Iterator[tuple[str, bool]]:
    model, rows = _trained(kind, dim)
    model = copy.deepcopy(model).to(device)
    anchors = rows[: _CPU_ANCHORS if device.type == "cpu" else _GPU_ANCHORS].to(device)
    plain, plain_seconds = _timed(model, anchors, sampler, "reference")
    for backend in BACKENDS[1:]:
        try:
            stats, seconds = _timed(model, anchors, sampler, backend)
        except Exception as error:  # the report must go on, whatever a driver raises
            if isinstance(error, SelfCheckError) or not isinstance(error, BackendUnavailableError):
                yield f"{backend} | FAILED: {' '.join(str(error).split())} | | |", False
            continue
        parity = float((stats.mean - plain.mean).norm() / plain.mean.norm())
        fused = "yes" if stats.fused else f"no: {' '.join(str(stats.why_not_fused).split())}"
        verdict = f"{parity:.1e}" + " FAILED" * (not parity <= TOLERANCE)
        yield (
            f"{backend} | {verdict} | {fused} | {seconds:.3g} | {plain_seconds / seconds:.1f}",
            parity <= TOLERANCE,
        )


def print_table(devices: Sequence[torch.device]) -> bool:
    """Returns whether every backend that is installed agreed with the reference."""
    print(
        "| Device | Model | Sampler | Backend | Parity | Fused | Seconds | Times the reference's speed |\n"
        + "|---" * 8
        + "|"
    )
    healthy = True
    for device in devices:
        for (kind, dim), sampler in itertools.product(CASES, _SAMPLERS):
            for cells, agrees in _results(kind, dim, sampler, device):
                print(f"| {device} | {kind}, D = {dim} | {sampler} | {cells} |", flush=True)
                healthy &= agrees
    return healthy
