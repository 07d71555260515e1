"""The paper's recipe in plain PyTorch: *literal*, as published, and *tuned*, as an expert would run it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, linear, silu

from diffgraph_fast import Schedule
from diffgraph_fast.models.basis import KNEE, PAIR_TERMS, UNARY_POWERS
from diffgraph_fast.models.compact import CompactScore
from diffgraph_fast.models.pairwise import interpolation_weights
from diffgraph_fast.models.paper import PaperNetwork

SCHEDULE = Schedule.linear()
BETAS = torch.linspace(0.001, 0.2, 500, dtype=torch.float64).tolist()
# The calls of a whole run: 128 anchors, 5000 trajectories, and k + 1 calls at each level k = 1..30.
RECIPE_CALLS = 128 * 5000 * 495

# A network as a function of x and of terms that depend on the level alone, and those terms at a level.
Specialised = tuple[Callable[..., Tensor], Callable[[int], list[Tensor]]]


def _ddpm_coefficients(level: int) -> tuple[float, float, float]:
    beta = BETAS[level]
    gain = 1 / math.sqrt(1 - beta)
    return gain, -gain * beta / SCHEDULE.sigma[level], math.sqrt(beta) * (level > 0)


def _tweedie(samples: Tensor, level: int) -> Tensor:
    centred = samples - samples.mean(dim=1, keepdim=True)
    covariance = centred.mT @ centred / (samples.shape[1] - 1)
    mu, sigma = SCHEDULE.mu[level], SCHEDULE.sigma[level]
    return mu**2 / sigma**4 * covariance - torch.eye(samples.shape[2], device=samples.device) / sigma**2


@torch.no_grad()
def literal_hessians(model: nn.Module, points: Tensor, level: int, trajectories: int) -> Tensor:
    """Every sample in one batch, with a time embedding for each row."""
    x = points.repeat_interleave(trajectories, dim=0)
    for k in range(level, -1, -1):
        a, b, c = _ddpm_coefficients(k)
        x = a * x + b * model(x, torch.full((len(x),), k, device=x.device)) + c * torch.randn_like(x)
    return _tweedie(x.view(len(points), trajectories, -1), level)


def literal_training(model: nn.Module, rows: Tensor, steps: int) -> list[float]:
    """Adam at rate 1e-3 on batches of 100. Returns each step's loss."""
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-3)
    mu, sigma = rows.new_tensor(SCHEDULE.mu)[:, None], rows.new_tensor(SCHEDULE.sigma)[:, None]
    losses = []
    for _ in range(steps):
        batch = rows[torch.randint(len(rows), (100,), device=rows.device)]
        t, noise = torch.randint(500, (100,), device=rows.device), torch.randn_like(batch)
        loss = (model(mu[t] * batch + sigma[t] * noise, t) - noise).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


def _specialise_paper(model: PaperNetwork) -> Specialised:
    def network(x: Tensor, *time_terms: Tensor) -> Tensor:
        hidden = model.enter(x)
        for block, term in zip(model.blocks, time_terms, strict=True):
            inner = linear(leaky_relu(block.first_norm(hidden), 0.02), block.first.weight, term)
            hidden = hidden + block.second(leaky_relu(block.second_norm(inner), 0.02))
        return model.leave(model.last_norm(hidden))

    def terms(level: int) -> list[Tensor]:
        embedding = model.embedding(torch.tensor([level], device=model.enter.weight.device))[0]
        return [block.time(embedding) for block in model.blocks]

    return network, terms


def _specialise_compact(model: CompactScore) -> Specialised:
    """One dense product for the couplings, and Horner's rule for the rest."""
    energy, mlp, dim = model.pairwise, model.mlp, model.dim
    assert energy is not None

    def terms(level: int) -> list[Tensor]:
        frame = model.frame(torch.tensor([level], device=model.mean.device))
        weights = interpolation_weights(frame.time)[:, 0]
        blocks, (i, j) = torch.einsum("k,pkab->pab", weights, energy.couplings), energy.pairs.T
        dense = blocks.new_zeros(dim, PAIR_TERMS, dim, PAIR_TERMS)
        dense[i, :, j] = blocks
        couplings = dense.permute(1, 0, 3, 2).reshape(PAIR_TERMS * dim, -1)
        unary = (weights @ energy.unary).T.contiguous()
        biases = [bias[0] for bias in mlp.biases_at(frame.time)] if mlp else []
        return [frame.centre, 1 / frame.spread, frame.sigma / frame.spread, couplings, unary, *biases]

    def network(
        x: Tensor,
        centre: Tensor,
        scale: Tensor,
        gain: Tensor,
        couplings: Tensor,
        unary: Tensor,
        *biases: Tensor,
    ) -> Tensor:
        u = (x - centre) * scale
        inverse = torch.rsqrt(u * u + KNEE**2)
        t = u * inverse
        fields = linear(torch.cat([u, t * t, t * t * t, t * t * t * t], dim=1), couplings).chunk(
            PAIR_TERMS, dim=1
        )
        slope = torch.zeros_like(u)
        for p in range(UNARY_POWERS, 0, -1):
            slope = slope * t + p * (unary[1 + p] + fields[p - 1] if 2 <= p <= PAIR_TERMS else unary[1 + p])
        score = unary[0] + unary[1] * u + fields[0] + slope * (KNEE**2 * inverse * inverse * inverse)
        if mlp:
            read = u[:, model.columns]
            value, opening = linear(read, mlp.first.weight, biases[0]).chunk(2, dim=1)
            shallow = value * silu(opening)
            value, opening = linear(mlp.norm(shallow), mlp.second.weight, biases[1]).chunk(2, dim=1)
            correction = mlp.leave(torch.cat([read, shallow, value * silu(opening)], dim=1))
            score = score.index_add(1, model.columns, correction)
        return (u - score) * gain

    return network, terms


class Tuned:
    """Batches that fit the cache, time terms computed once, and network and update compiled together."""

    def __init__(self, model: PaperNetwork | CompactScore, batch: int, compiled: bool) -> None:
        network, self._terms = (
            _specialise_paper(model) if isinstance(model, PaperNetwork) else _specialise_compact(model)
        )

        # The noise is drawn outside: on a CPU, the compiler's own generator is slower than torch's.
        def step(x: Tensor, noise: Tensor, coefficients: Tensor, *terms: Tensor) -> Tensor:
            return coefficients[0] * x + coefficients[1] * network(x, *terms) + coefficients[2] * noise

        self._step = torch.compile(step, dynamic=False) if compiled else step
        self._batch = batch

    @torch.no_grad()
    def hessians(self, points: Tensor, level: int, trajectories: int) -> Tensor:
        table = [(points.new_tensor(_ddpm_coefficients(k)), *self._terms(k)) for k in range(level, -1, -1)]
        samples = points.repeat_interleave(trajectories, dim=0)
        for part in samples.split(self._batch):
            x = part.clone()
            for arguments in table:
                x = self._step(x, torch.randn_like(x), *arguments)
            part.copy_(x)
        return _tweedie(samples.view(len(points), trajectories, -1), level)
