"""Denoising score matching with Adam, early stopping and checkpoints."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ..helpers import storage
from ..helpers.progress import progress_bar
from .seeding import generator_for

# (model, clean rows, generator) -> the loss of each row
Objective = Callable[[nn.Module, Tensor, torch.Generator], Tensor]

_CHECK_EVERY = 100
_WORTHWHILE_GAIN = 0.003
# A large model is saved less often, so that saving takes a twentieth of the time at most.
_SAVE_EVERY_SECONDS, _WORK_PER_SAVE = 5.0, 20
_KIND = "training checkpoint"


@dataclass(frozen=True)
class Recipe:
    steps: int
    batch: int
    rate: float
    warm_up: int = 0
    cosine_decay: bool = False
    max_gradient_norm: float | None = None
    # The decay of a running average of the weights, which becomes the result. 0 keeps the last weights.
    averaging: float = 0.0
    # Each step moves every weight matrix's entries toward zero by this many times the rate.
    shrinkage: float = 0.0
    # With held-out rows, stop after this many checks in a row that bring no worthwhile gain.
    patience: int | None = None

    def rate_at(self, step: int) -> float:
        decay = (1 + math.cos(math.pi * step / self.steps)) / 2 if self.cosine_decay else 1.0
        return self.rate * decay * min(1.0, (step + 1) / (self.warm_up + 1))


@dataclass(frozen=True)
class Run:
    """How a training run is seeded, shown and kept."""

    seed: int
    progress: bool | None = None
    checkpoint: Path | None = None
    # Which cells of a table were observed, where the others have been drawn.
    seen: Tensor | None = None


class _Optimiser:
    """Adam on one flat vector, which the parameters view.

    torch.optim would import torch._dynamo, which takes longer than training a small model does.
    """

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        self.parameters = parameters
        self.weights = nn.utils.parameters_to_vector(parameters).detach()
        nn.utils.vector_to_parameters(self.weights, parameters)
        self.in_matrix = torch.cat([torch.full_like(part, part.ndim > 1).flatten() for part in parameters])
        self.momentum, self.power = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self.average, self.best = self.weights.clone(), self.weights.clone()

    def vectors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in ("weights", "momentum", "power", "average", "best")}

    def update(self, loss: Tensor, step: int, recipe: Recipe) -> None:
        gradient = torch.cat([part.reshape(-1) for part in torch.autograd.grad(loss, self.parameters)])
        if recipe.max_gradient_norm is not None:
            gradient *= (recipe.max_gradient_norm / gradient.norm()).clamp(max=1)
        self.momentum.lerp_(gradient, 0.1)
        self.power.lerp_(gradient.square_(), 0.001)
        rate, root = recipe.rate_at(step), math.sqrt(1 - 0.999 ** (step + 1))
        scale = torch.sqrt(self.power, out=gradient).add_(1e-8 * root)
        self.weights.addcdiv_(self.momentum, scale, value=-rate * root / (1 - 0.9 ** (step + 1)))
        if recipe.shrinkage:
            threshold = recipe.shrinkage * rate
            self.weights.sub_(self.weights.clamp(-threshold, threshold).mul_(self.in_matrix))
        self.average.lerp_(self.weights, max(1 - recipe.averaging, 1 / (1 + step / 8)))

    def evaluate_average(self, evaluate: Callable[[], float]) -> float:
        current = self.weights.clone()
        self.weights.copy_(self.average)
        result = evaluate()
        self.weights.copy_(current)
        return result

    def finish(self, weights: Tensor) -> None:
        self.weights.copy_(weights)
        for parameter in self.parameters:
            parameter.data = parameter.data.clone()


@dataclass
class _Position:
    step: int = 0
    best_loss: float = math.inf
    checks_since_best: int = 0


def hold_out(rows: Tensor, share: float, most: int, seed: int) -> tuple[Tensor, Tensor]:
    """The rows to train on, and a random `share` of them, but at `most` that many, to hold out."""
    order = torch.randperm(len(rows), generator=generator_for(rows.device, seed, "split"), device=rows.device)
    count = min(math.ceil(share * len(rows)), most)
    return rows[order[count:]], rows[order[:count]]


def held_out_losses(model: nn.Module, objective: Objective, rows: Tensor, seed: int) -> Tensor:
    """Each row's loss, under noise that is the same at every call, so that two models compare closely."""
    generator = generator_for(rows.device, seed, "held out")
    with torch.no_grad():
        return torch.cat([objective(model, batch, generator) for batch in rows.split(512)])


def train(
    model: nn.Module,
    objective: Objective,
    rows: Tensor,
    recipe: Recipe,
    run: Run,
    held_out: Tensor | None = None,
    known_by: Tensor | None = None,
) -> None:
    """Fit the parameters that require gradients. With `held_out` rows, keep the weights that did best there.

    A step's noise depends on the seed and the step's number alone, so a resumed run ends on the same bits.
    If `rows` were computed, and so vary by rounding, a checkpoint knows them by their source, `known_by`.
    """
    identity = _identity(model, rows if known_by is None else known_by, recipe, run) if run.checkpoint else {}
    optimiser = _Optimiser([parameter for parameter in model.parameters() if parameter.requires_grad])
    position = _Position()
    if run.checkpoint and run.checkpoint.exists():
        tensors, details = storage.read_checkpoint(run.checkpoint, _KIND, identity)
        for name, vector in optimiser.vectors().items():
            vector.copy_(tensors[name])
        position = _Position(**details["position"])

    def save() -> None:
        if run.checkpoint:
            details = {**identity, "position": dataclasses.asdict(position)}
            storage.write(run.checkpoint, _KIND, optimiser.vectors(), details)

    def check() -> None:
        if not optimiser.weights.isfinite().all():
            raise FloatingPointError(
                f"training diverged by step {position.step}: scale the columns to a spread near 1"
            )
        if held_out is not None:
            loss = optimiser.evaluate_average(
                lambda: float(held_out_losses(model, objective, held_out, run.seed).mean())
            )
            position.checks_since_best += 1
            if loss < position.best_loss - _WORTHWHILE_GAIN * abs(loss):
                position.checks_since_best = 0
            if loss < position.best_loss:
                position.best_loss = loss
                optimiser.best.copy_(optimiser.average)

    steps_per_epoch = -(-len(rows) // recipe.batch)
    batches: tuple[Tensor, ...] = ()
    save_due = time.monotonic() + _SAVE_EVERY_SECONDS
    model.train()
    with progress_bar(run.progress, recipe.steps - position.step, "Training", " steps") as bar:
        while position.step < recipe.steps and position.checks_since_best != recipe.patience:
            epoch, number = divmod(position.step, steps_per_epoch)
            if number == 0 or not batches:
                shuffler = generator_for(rows.device, run.seed, "epoch", epoch)
                order = torch.randperm(len(rows), generator=shuffler, device=rows.device)
                batches = order.tensor_split(steps_per_epoch)
            generator = generator_for(rows.device, run.seed, "step", position.step)
            with torch.enable_grad():
                loss = objective(model, rows[batches[number]], generator).mean()
            optimiser.update(loss, position.step, recipe)
            position.step += 1
            bar.update()
            if position.step % _CHECK_EVERY == 0 or position.step == recipe.steps:
                check()
            if (started := time.monotonic()) > save_due:
                save()
                save_due = started + max(_SAVE_EVERY_SECONDS, _WORK_PER_SAVE * (time.monotonic() - started))
    save()
    optimiser.finish(optimiser.average if held_out is None else optimiser.best)
    model.eval()


def _identity(model: nn.Module, rows: Tensor, recipe: Recipe, run: Run) -> dict[str, object]:
    # Computed weights vary by rounding with the thread count, so the model is known by its layout.
    trained = {name: list(weight.shape) for name, weight in model.named_parameters() if weight.requires_grad}
    return {
        "seed": run.seed,
        "data": storage.digest({"rows": rows}),
        "model": storage.digest({}, trained),
        "training settings": dataclasses.asdict(recipe),
    }
