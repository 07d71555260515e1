"""``diffgraph-fast images``: from a set of images to the graph of their pixels."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..helpers.extras import require
from ..helpers.progress import stage
from ..helpers.text import visible
from ..output.folder import RESULTS, output_folder
from .run_options import add_run_options, check_run_options

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from ..estimator import DiffusionGraph
    from ..recipes.result import Matrix, Result

_MAX_TRAINING, _MAX_HELD_OUT = 50_000, 10_000
_MIN_IMAGES = 20
_SAMPLES = 64
_TRAINED = ("auto", "unet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `run` reads."""
    add = parser.add_argument
    add("path", metavar="PATH", help="an IDX, gzipped IDX, npz or npy file, or `digits` for an 8x8 example")
    add("--out", metavar="DIR", required=True, help="write the pictures, edges, model and statistics here")
    add_run_options(parser)
    add(
        "--model",
        metavar="MODEL",
        default="auto",
        help="auto (default) trains a model that is not told the grid; unet trains the paper's network, "
        "which needs a GPU; any other is a pretrained diffusers pipeline, as a folder or a Hugging Face name",
    )
    add("--steps", metavar="N", type=int, help="training steps (default: from the number of images)")
    add("--anchors", metavar="N", type=int, default=128, help="images to take Hessians at (default: 128)")
    add(
        "--pixel",
        metavar=("ROW", "COLUMN"),
        type=int,
        nargs=2,
        help="show the scores around this pixel, counted from 1 (default: 15 16 on 28x28 images)",
    )


def run(args: argparse.Namespace) -> int:
    """Write the results, and then print the edge counts."""
    _check_flags(args)
    require("matplotlib", "plot", "the images command")
    further = ("model.safetensors", "samples.png") if args.model in _TRAINED else ("posterior.png",)
    with output_folder(args.out, args.overwrite, {*RESULTS, *further}, [args.path]) as folder:
        with stage(None, "Reading the images"):
            images = _read(args.path)
        lines = (_with_training if args.model in _TRAINED else _with_pretrained)(args, images, folder)
    # Printed last, so that a pipe that closes early cannot cost the results.
    print(*lines, f"The results are in {visible(args.out)}: start with graph.png", sep="\n")
    return 0


def _with_training(args: argparse.Namespace, images: NDArray, folder: Path) -> list[str]:
    training, held_out = _split(images)
    pixel = _chosen_pixel(args.pixel, *training.shape[2:])
    from ..engine.ancestral import sample
    from ..estimator import DiffusionGraph
    from ..plots.pixels import samples_figure

    graph = DiffusionGraph(
        args.model,
        steps=args.steps,
        n_anchors=args.anchors,
        checkpoint=args.checkpoint,
        random_state=args.seed,
    ).fit(training)
    result, is_grey = graph._result, training.shape[1] == 1
    adjacency = graph.adjacency_ if is_grey else result.confirmed(result.between_pixels(), graph.fdr)
    lines = _write_graph(result, adjacency, pixel, args.seed, folder)
    graph.model_.save(folder / "model.safetensors")
    drawn = sample(graph.model_, _SAMPLES, seed=args.seed).cpu().numpy()
    samples_figure(training[:_SAMPLES], drawn).savefig(folder / "samples.png", dpi=100)
    return [*lines, _loss_line(graph, training, held_out)]


def _with_pretrained(args: argparse.Namespace, images: NDArray, folder: Path) -> list[str]:
    from ..adapters.pretrained import load_pretrained
    from ..estimator import default_device
    from ..plots.figures import file_figure
    from ..plots.posterior import plot_posterior
    from ..recipes.pretrained import example_posterior, pixel_graph, scaled_for

    pretrained = load_pretrained(args.model)
    images, scaling = scaled_for(pretrained, images)
    pixel, model = _chosen_pixel(args.pixel, *images.shape[2:]), pretrained.model.to(default_device())
    result = pixel_graph(model, images, args.anchors, args.seed, args.checkpoint)
    lines = _write_graph(result, result.between_pixels(), pixel, args.seed, folder)
    figure = file_figure((9, 4.2))
    plot_posterior(example_posterior(model, images[0], args.seed), ax=figure.subplots())
    figure.savefig(folder / "posterior.png", dpi=100)
    return [*lines, scaling]


def _check_flags(args: argparse.Namespace) -> None:
    check_run_options(args)
    if args.steps is not None and args.model not in _TRAINED:
        raise ValueError("--steps has no effect on a pretrained --model, since nothing is trained")
    for flag, value in (("--steps", args.steps), ("--anchors", args.anchors)):
        if value is not None and value < 1:
            raise ValueError(f"{flag} must be at least 1, not {value}")


def _read(path: str) -> NDArray:
    if path == "digits":
        from sklearn.datasets import load_digits

        return load_digits().images[:, None]
    from ..tables.images import read_images

    return read_images(path)


def _split(images: NDArray) -> tuple[NDArray, NDArray]:
    """The first images and some of the rest, on the scale where the first fill [-1, 1]."""
    if len(images) < _MIN_IMAGES or images[0, 0].size < 2:
        raise ValueError(
            f"at least {_MIN_IMAGES} images of 2 or more pixels are needed, and these have the shape "
            f"{images.shape}"
        )
    count = min(len(images) - len(images) // 10, _MAX_TRAINING)
    scaled = images[: count + _MAX_HELD_OUT].astype("float32", order="C")
    if (scaled[:count] == scaled[0]).all():
        raise ValueError("the images are all the same")
    lowest, highest = scaled[:count].min(), scaled[:count].max()
    scaled -= (highest + lowest) / 2
    scaled /= (highest - lowest) / 2
    return scaled[:count], scaled[count:]


def _chosen_pixel(given: list[int] | None, height: int, width: int) -> tuple[int, int]:
    """From 0."""
    row, column = given or (height // 2 + 1, min(width // 2 + 2, width))
    if not (1 <= row <= height and 1 <= column <= width):
        raise ValueError(f"--pixel must be from 1 1 to {height} {width}, not {row} {column}")
    return row - 1, column - 1


def _write_graph(
    result: Result, adjacency: Matrix, pixel: tuple[int, int], seed: int, folder: Path
) -> list[str]:
    """Returns the counts of the edges, as lines to print."""
    from ..output.exports import write_edges
    from ..plots.pixels import DISTANT, edges_by_direction, graph_figure

    shape = result.prepared.rows.shape
    write_edges(result.edges(adjacency, result.prepared.rows.names), folder / "edges.csv")
    result.stats.save(folder / "stats.safetensors")
    graph_figure(adjacency, result.pair_scores, shape, pixel).savefig(folder / "graph.png", dpi=100)
    counts = {name: len(ends) for name, ends in edges_by_direction(adjacency, shape).items()}
    total = sum(counts.values())
    touching = f", {1 - counts[DISTANT] / total:.1%} of them between touching pixels" if total else ""
    return [
        f"{total:,} edges{touching}, from {result.n_rows:,} images of {shape[1]}x{shape[2]} "
        f"(backend: {result.stats.backend}, seed: {seed})",
        *(f"  {name:<13}{count:>7,}" for name, count in counts.items()),
    ]


def _loss_line(graph: DiffusionGraph, training: NDArray, held_out: NDArray) -> str:
    import torch

    from ..training.images import losses_against_gaussian

    rows, unseen = (torch.from_numpy(images).to(graph.stats_.mean.device) for images in (training, held_out))
    ours, gaussian = losses_against_gaussian(graph.model_, rows, unseen, graph.seed_)
    return (
        f"Denoising loss on {len(unseen):,} held-out images: {ours:.4f}; a fitted Gaussian's: {gaussian:.4f}"
    )
