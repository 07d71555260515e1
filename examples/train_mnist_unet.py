"""Trains a small diffusers U-Net on MNIST, in about 15 minutes on 2 cores.

It writes a `DDPMPipeline` folder like ``examples/mnist-unet``, which the benchmarks and tests measure on.
MNIST is by LeCun, Cortes and Burges.
"""

import argparse
import math
from pathlib import Path

import torch
from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel
from torch.nn.functional import mse_loss
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import trange

from diffgraph_fast.tables.images import read_images

BATCH, RATE, WARM_UP_STEPS = 32, 3e-3, 100


def small_unet() -> UNet2DModel:
    return UNet2DModel(
        sample_size=28,
        in_channels=1,
        out_channels=1,
        block_out_channels=(16, 32, 32),
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=16,
    )


def train(images: torch.Tensor, scheduler: DDPMScheduler, steps: int) -> UNet2DModel:
    """Denoising score matching. The result is a moving average of the weights."""
    unet = small_unet().to(memory_format=torch.channels_last)
    average = AveragedModel(unet, multi_avg_fn=get_ema_multi_avg_fn(0.99))
    optimiser = torch.optim.AdamW(unet.parameters(), RATE, weight_decay=0.0, fused=True)
    rates = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / WARM_UP_STEPS, (1 + math.cos(math.pi * step / steps)) / 2)
    )
    for _ in (bar := trange(steps, desc="Training", mininterval=5)):
        clean = images[torch.randint(len(images), (BATCH,))]
        # Squaring favours the low levels, where the details are learnt and Hessians are taken.
        levels, noise = (torch.rand(BATCH).square() * len(scheduler)).long(), torch.randn_like(clean)
        loss = mse_loss(unet(scheduler.add_noise(clean, noise, levels), levels).sample, noise)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(unet.parameters(), 1.0)
        optimiser.step()
        rates.step()
        average.update_parameters(unet)
        bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
    return average.module.to(memory_format=torch.contiguous_format)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="MNIST's training images, as an IDX, npz or npy file")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    parser.add_argument("--steps", type=int, default=5500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    torch.manual_seed(args.seed)
    images = torch.from_numpy(read_images(args.images)[:50_000].astype("float32")) / 127.5 - 1
    scheduler = DDPMScheduler(num_train_timesteps=1000)
    DDPMPipeline(train(images, scheduler, args.steps), scheduler).save_pretrained(args.out)


if __name__ == "__main__":
    main()
