"""The pixel graph and the uncertainty of a trained MNIST U-Net, as one picture. It needs no download."""

import argparse
import time
from pathlib import Path

import diffusers
import torch
from matplotlib.figure import Figure

import diffgraph_fast as dg

# At these levels of the U-Net's schedule, sigma / mu is about 0.25, 0.5 and 1.
GRAPH_LEVELS, NOISY_LEVEL = (73, 144), 258


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/mnist-unet.png"))
    parser.add_argument("--digits", type=int, default=32)
    args = parser.parse_args(arguments)

    diffusers.logging.disable_progress_bar()
    pipeline = diffusers.DDIMPipeline.from_pretrained(
        Path(__file__).with_name("mnist-unet"), low_cpu_mem_usage=False
    )
    pipeline.set_progress_bar_config(disable=True)
    # The model draws its own digits, so no data set is needed.
    drawn = pipeline(
        args.digits, torch.manual_seed(0), eta=1.0, num_inference_steps=50, output_type="np"
    ).images
    digits, model = torch.from_numpy(drawn).permute(0, 3, 1, 2) * 2 - 1, dg.from_diffusers(pipeline)

    start = time.perf_counter()
    stats = dg.hessian_stats(model, digits, levels=GRAPH_LEVELS)
    graph = dg.select_graph(stats)
    touching = graph[tuple(dg.grid_pairs((28, 28)).T)].sum()
    calls, seconds = stats.n_calls // (len(digits) * len(GRAPH_LEVELS)), time.perf_counter() - start
    print(f"{graph.sum() // 2} edges among 784 pixels, {touching} of them between touching ones.")
    print(f"Each Hessian took {calls} model calls, where autograd needs 784 ({seconds:.0f} s in all).")

    noisy = pipeline.scheduler.add_noise(
        digits[:1], torch.randn_like(digits[:1]), torch.tensor([NOISY_LEVEL])
    )
    posterior = dg.posterior(model, noisy, NOISY_LEVEL, components=3)
    print(f"Behind one noisy digit, the model sees {float(posterior.dimension[0]):.0f} uncertain dimensions.")

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(4, 7))
    dg.plots.plot_pixel_graph(graph, (28, 28), ax=left)
    dg.plots.plot_posterior(posterior, ax=right)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=90, bbox_inches="tight")
    print(f"The picture is {args.out}\n")


if __name__ == "__main__":
    main()
