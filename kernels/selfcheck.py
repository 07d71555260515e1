"""Tiny end-to-end cases on which a backend must agree with the reference."""

import itertools

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from .builder import Builder
from .finish import finished, fold_plainly
from .interface import Backend, Control, Fold, Moments, NoiseKey, Step, Tweedie
from .philox import normals
from .program import Combine, Map, Program
from .reference import ReferenceBackend

TOLERANCE = 1e-3
_ANCHORS, _CHUNKS = 2, (37, 22)
_PAIR_TERMS, _OWN_TERMS = 4, 10  # the sizes of the pairwise layer
_Case = tuple[int, Control, torch.dtype, bool]  # the last: whether pairs are listed
_CASES: list[_Case] = [
    (5, "none", torch.float32, False),
    (5, "diagonal", torch.float32, False),
    (5, "regression", torch.float32, False),
    (5, "diagonal", torch.float32, True),
]
# A GPU has other kernels for large D and for each type of output.
_GPU_CASES: list[_Case] = [(261, "diagonal", torch.float16, False), (5, "none", torch.bfloat16, False)]


def _statistics(
    backend: Backend, device: torch.device, dim: int, control: Control, dtype: torch.dtype, listed: bool
) -> Tensor:
    columns = torch.arange(2 * dim, dtype=torch.int32, device=device)
    pairs = torch.stack([columns, columns + columns // dim], dim=1) % dim if listed else None
    moments = Moments.zeros(_ANCHORS, dim, control, device, pairs)
    weights = torch.linspace(0.5, 1.5, _ANCHORS * dim, dtype=torch.float32, device=device).view(-1, dim)
    for size in _CHUNKS:
        x = torch.ones(_ANCHORS, size, dim, dtype=torch.float32, device=device)
        noise_sum = None if control == "none" else torch.zeros_like(x)
        key = NoiseKey(0x9E3779B97F4A7C15, 3, 0, 7, moments.count)
        backend.step(x, None, noise_sum, Step(0.9, 0.0, 0.5, 0.6), key)
        # From the reference's noise: a backend's own rounding could tip a half-precision value.
        output = normals(key, _ANCHORS, size, dim, device).flatten(0, 1).flip(1).sin().to(dtype)
        backend.step(x, output, noise_sum, Step(1.1, -0.7, 0.3, 0.4), key._replace(step=1), weights)
        backend.accumulate(moments, x, noise_sum)
    fold = Fold.zeros(moments.xx.shape[1:], device)
    (fold_plainly if listed else backend.fold)(fold, finished(moments, Tweedie(2.0, -1.0, 0.6**2 + 0.4**2)))
    statistics = torch.stack([fold.mean, fold.mean_abs, fold.m2_abs, fold.floor])
    return statistics if listed else statistics.tril()


def _regression(backend: Backend, device: torch.device) -> Tensor:
    design, responses = (normals(NoiseKey(1, 2, step), 1, 4, 21, device).contiguous() for step in (0, 1))
    partners = (
        torch.arange(4, dtype=torch.int32, device=device).view(-1, 1) + design.new_tensor([0, 3]).int()
    ) % 4
    priors = design.new_tensor([[9.0, 0.1], [9.0, 0.0], [0.5, 2.0], [0.0, 1.0]])
    parts = (
        *backend.regress(design, responses, partners, priors),
        backend.listed_products(design, responses, partners),
    )
    return torch.cat([part.flatten() for part in parts])


def _program(matrix: Tensor, is_energy: bool) -> Program:
    """The same model as `_model`. A GPU runs the two kinds with different kernels."""
    builder = Builder(len(matrix), 1)
    if not is_energy:
        return builder.finished(builder.map(Map.SILU, builder.linear(builder.input, matrix.cpu())))
    # A pairwise energy with no links, whose gradient is linear in each variable.
    own = pad(matrix[:, :2], (0, _OWN_TERMS - 2)).flatten()
    arrays = own.new_zeros(_PAIR_TERMS**2), own, own.new_zeros(2 * len(matrix) + 2, dtype=torch.int32)
    gradient = builder.pairwise(builder.input, _PAIR_TERMS, 2.0, lambda _: arrays)
    return builder.finished(builder.combine(Combine.ADD, builder.input, gradient))


def _model(matrix: Tensor, is_energy: bool, x: Tensor) -> Tensor:
    return matrix[:, 0] + (matrix[:, 1] + 1) * x if is_energy else silu((x[:, None] * matrix).sum(dim=2))


def _trajectories(backend: Backend, device: torch.device, is_energy: bool, are_probes: bool) -> Tensor:
    """The ends of a tiny model's trajectories, and their control: fused, if the backend can do that."""
    dim, key = 5, NoiseKey(0x9E3779B97F4A7C15, 3, 0, 7, 2)
    draws = normals(NoiseKey(1, 2, 3), 1, dim + 4 * _ANCHORS, dim, device)[0].contiguous()
    matrix, points, weights = draws.split([dim, _ANCHORS, 3 * _ANCHORS])
    weights = weights.cos().view(3, _ANCHORS, dim)
    x = normals(key._replace(step=9), _ANCHORS, 3, dim, device).contiguous() * are_probes
    steps = [Step(1.0, 0.0, 0.0 if are_probes else 0.5, 0.6), *[Step(0.9, -0.7, 0.3, 0.4)] * 2]
    control, share = torch.zeros_like(x), 1.0
    if fused := backend.fused_model(device):
        fused.add(_program(matrix, is_energy), [0])
        fused.run(x, control, points, steps, [0, 0], key, weights, are_probes)
        return torch.cat([x, control])
    for number, step in enumerate(steps):
        output = _model(matrix, is_energy, (x + share * points[:, None]).flatten(0, 1)) if number else None
        backend.step(x, output, control, step, key._replace(step=number), weights[number])
        share *= step.a
    return torch.cat([x, control])


def _results(backend: Backend, device: torch.device) -> list[Tensor]:
    cases = _CASES if device.type == "cpu" else _CASES + _GPU_CASES
    return [
        *(_statistics(backend, device, *case) for case in cases),
        _regression(backend, device).double(),
        *(
            _trajectories(backend, device, *kind).double()
            for kind in itertools.product((False, True), repeat=2)
        ),
    ]


def parity_error(backend: Backend, device: torch.device) -> float:
    """The largest relative difference from the reference; NaN if the backend gives NaN."""
    with torch.autocast(device.type, enabled=False):
        actual, expected = _results(backend, device), _results(ReferenceBackend(), device)
    errors = [(own - plain).norm() / plain.norm() for own, plain in zip(actual, expected, strict=True)]
    return float(torch.stack(errors).max())
