"""`fit_score`."""

import dataclasses
from pathlib import Path

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..helpers.checks import MIN_ROWS, as_rows, check_choice, check_integer, check_seed, is_finite
from ..helpers.storage import PathLike
from ..models.base import ScoreModel
from ..models.paper import PaperNetwork
from ..schedule import Schedule
from .compact import fit_compact
from .finished import FinishedModel
from .images import fit_pixel_mixture, fit_unet
from .imputation import imputed
from .loop import Recipe, Run, train
from .objectives import NoiseError
from .seeding import seeded_initialisation

MODELS = ("auto", "pairwise", "mlp", "paper", "unet")


def fit_score(
    X: Tensor | ArrayLike,
    model: str = "auto",
    steps: int | None = None,
    seed: int = 0,
    *,
    width: int | None = None,
    device: str | torch.device | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ScoreModel:
    """Train a noise predictor ``eps = model(x, t)`` on `X` as given, under the paper's schedule.

    The default levels suit columns with a spread near 1, so scale the data first if need be.

    Parameters
    ----------
    X : array-like of shape (n, D) or (n, C, H, W)
    model : {"auto", "pairwise", "mlp", "paper", "unet"}
        On a table, ``"auto"`` fits the sparse pairwise energy. If some columns interact in threes or fours,
        it adds a small gated MLP on those. These are trained on the default levels only. On images it fits a
        mixture for each pixel, steered by a dense network that is not told the grid.
        ``"paper"`` and ``"unet"`` are the paper's networks for tables and for images.
    steps : int, optional
        Optimiser steps for a network. By default the MLP stops by itself, the pixel mixture takes 200
        to 8000 steps as the data grow, and the paper's networks take their 1000 and 50 epochs.
    seed : int
    width : int, optional
        For ``"unet"``: the channels of its first stage, a multiple of 4. By default the paper's 128.
    device : str or torch.device, optional
        By default that of `X`.
    checkpoint : path, optional
        A folder that keeps the training state. The same call resumes from it.
    progress : bool, optional
        By default a bar shows for long work in a terminal or notebook.

    Returns
    -------
    torch.nn.Module
        In eval mode, with the attributes `schedule` and `prediction` and the method ``save(path)``.
    """
    with torch.inference_mode(False):
        return trained(as_rows("X", X, MIN_ROWS).to(device), model, steps, seed, checkpoint, progress, width)[
            0
        ]


def trained(
    rows: Tensor,
    model: str,
    steps: int | None,
    seed: int,
    checkpoint: PathLike | None,
    progress: bool | None,
    width: int | None = None,
) -> tuple[ScoreModel, Tensor]:
    """The model, and the rows with any NaN imputed."""
    check_choice("model", model, MODELS)
    if steps is not None:
        steps = check_integer("steps", steps, 1)
    if width is not None:
        width = check_integer("width", width, 4)
        if model != "unet":
            raise ValueError(f"width belongs to the 'unet' model, not to {model!r}")
    run = Run(
        check_seed(seed), progress, None if checkpoint is None else Path(checkpoint, "training.safetensors")
    )
    if checkpoint is None:
        return _trained(rows, model, steps, width, run)
    Path(checkpoint).mkdir(parents=True, exist_ok=True)
    # A network alone resumes from its training state.
    if model not in ("auto", "pairwise") or (model == "auto" and rows.ndim > 2):
        return _trained(rows, model, steps, width, run)
    finished = FinishedModel(Path(checkpoint), rows, {"seed": run.seed, "model": model, "steps": steps})
    with torch.inference_mode(False):
        if (result := finished.load()) is None:
            finished.save(*(result := _trained(rows, model, steps, width, run)))
    return result


def _trained(
    rows: Tensor, model: str, steps: int | None, width: int | None, run: Run
) -> tuple[ScoreModel, Tensor]:
    schedule = Schedule.linear()
    # A caller's inference mode would forbid gradients, and autocast would spoil the pairwise solver.
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(rows.device.type, enabled=False):
        if not is_finite(rows):
            run = dataclasses.replace(run, seen=~rows.isnan())
            rows = imputed(rows, schedule, run)
        if model == "paper":
            return _fit_paper(rows, schedule, steps, run), rows
        if model == "unet":
            return fit_unet(rows, schedule, steps, width, run), rows
        if model == "auto" and rows.ndim > 2:
            return fit_pixel_mixture(rows, schedule, steps, run), rows
        return fit_compact(rows, model, schedule, schedule.default_levels()[-1], steps, run), rows


def _fit_paper(rows: Tensor, schedule: Schedule, steps: int | None, run: Run) -> PaperNetwork:
    with seeded_initialisation(run.seed):
        network = PaperNetwork(tuple(rows.shape[1:]), schedule).to(rows)
    recipe = Recipe(steps=steps or 1000 * -(-len(rows) // 100), batch=100, rate=1e-3)
    train(network, NoiseError(schedule, len(schedule) - 1, rows.device), rows, recipe, run)
    return network
