"""Convolutional and attention models in the styles of public projects: ``STYLES[name](side, width)``."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import diffgraph_fast as dg
from benchmarks.mlps import TimeEmbedding
from diffgraph_fast.models.unet import UNet


def diffusers_unet(side: int, width: int) -> nn.Module:
    from diffusers import DDPMScheduler, UNet2DModel

    network = UNet2DModel(
        side,
        in_channels=1,
        out_channels=1,
        block_out_channels=(width, 2 * width, 2 * width),
        down_block_types=("DownBlock2D", "DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("AttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
        layers_per_block=1,
        norm_num_groups=min(8, width // 2),
        attention_head_dim=width,
    )
    return dg.from_diffusers(network, DDPMScheduler())


def paper_unet(side: int, width: int) -> nn.Module:
    model = UNet((1, side, side), dg.Schedule.linear(), width)
    # Layers that start at zero would hide those before them.
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            layer.reset_parameters()
    return model


class Strided(nn.Module):
    """As in the score SDE tutorial: strided and transposed convolutions, group norm and a swish by hand."""

    def __init__(self, side: int, width: int) -> None:
        super().__init__()
        sizes = [width, 2 * width, 4 * width, 2 * width, width]
        self.layers = nn.ModuleList(
            [
                nn.Conv2d(1, width, 3, padding=1),
                nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
                nn.Conv2d(2 * width, 4 * width, 3, stride=2, padding=1),
                nn.ConvTranspose2d(4 * width, 2 * width, 3, stride=2, padding=1, output_padding=1),
                nn.ConvTranspose2d(4 * width, width, 4, stride=2, padding=1),
            ]
        )
        self.time, self.leave = TimeEmbedding(64), nn.ConvTranspose2d(2 * width, 1, 3, padding=1)
        self.terms = nn.ModuleList(nn.Linear(64, size) for size in sizes)
        self.norms = nn.ModuleList(nn.GroupNorm(4, size) for size in sizes)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        time, skips = self.time(t), []
        for number, (layer, term, norm) in enumerate(zip(self.layers, self.terms, self.norms, strict=True)):
            x = layer(x)
            x += term(time)[..., None, None]
            x = norm(x)
            x = x * torch.sigmoid(x)
            if number < 2:
                skips.append(x)
            elif number > 2:
                x = torch.cat([x, skips.pop()], dim=1)
        return self.leave(x)


def _double(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
        nn.GroupNorm(1, outputs),
        nn.GELU(),
        nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


class Pooled(nn.Module):
    """As in tutorials: double convolutions, max pooling, bilinear upsampling and multi-head attention."""

    def __init__(self, side: int, width: int) -> None:
        super().__init__()
        sizes = [
            (1, width),
            (width, 2 * width),
            (2 * width, 4 * width),
            (6 * width, 2 * width),
            (3 * width, width),
        ]
        self.blocks = nn.ModuleList(_double(*size) for size in sizes)
        self.terms = nn.ModuleList(nn.Linear(64, size[1]) for size in sizes)
        self.time, self.leave = TimeEmbedding(64), nn.Conv2d(width, 1, 1)
        self.norm, self.attention = (
            nn.LayerNorm(4 * width),
            nn.MultiheadAttention(4 * width, 4, batch_first=True),
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        time, skips = self.time(t), []
        for number, (block, term) in enumerate(zip(self.blocks, self.terms, strict=True)):
            if number > 2:
                x = torch.cat(
                    [skips.pop(), F.interpolate(x, scale_factor=2, mode="bilinear", align_corners=True)], 1
                )
            x = block(x)
            x = x + term(time)[:, :, None, None].repeat(1, 1, *x.shape[2:])
            if number < 2:
                skips.append(x)
                x = F.max_pool2d(x, 2)
            elif number == 2:
                tokens = self.norm(x.flatten(2).mT)
                x = x + self.attention(tokens, tokens, tokens)[0].mT.reshape(x.shape)
        return self.leave(x)


class Residual(nn.Module):
    """As in guided diffusion: a scale and shift from time, average pooling, and attention by einsum."""

    def __init__(self, side: int, width: int) -> None:
        super().__init__()
        sizes = [
            (width, width),
            (width, 2 * width),
            (2 * width, 4 * width),
            (6 * width, 2 * width),
            (3 * width, width),
        ]
        self.enter, self.leave = nn.Conv2d(1, width, 3, padding=1), nn.Conv2d(width, 1, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.ModuleList(
                [
                    nn.Sequential(
                        nn.GroupNorm(4, a), nn.SiLU(), nn.Conv2d(a, b, 3, padding=1), nn.GroupNorm(4, b)
                    ),
                    nn.Linear(64, 2 * b),
                    nn.Sequential(nn.SiLU(), nn.Conv2d(b, b, 3, padding=1)),
                    nn.Identity() if a == b else nn.Conv2d(a, b, 1),
                ]
            )
            for a, b in sizes
        )
        self.time, self.project = TimeEmbedding(64), nn.Conv1d(4 * width, 12 * width, 1)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        time, skips, x = self.time(t), [], self.enter(x)
        for number, (first, film, second, skip) in enumerate(self.blocks):
            if number > 2:
                x = torch.cat([F.interpolate(x, scale_factor=2), skips.pop()], dim=1)
            scale, shift = film(time)[..., None, None].chunk(2, dim=1)
            x = skip(x) + second(first(x) * (1 + scale) + shift)
            if number < 2:
                skips.append(x)
                x = F.avg_pool2d(x, 2)
            elif number == 2:
                query, key, value = (
                    self.project(x.flatten(2)).view(2 * len(x), -1, x[0, 0].numel()).chunk(3, dim=1)
                )
                weights = torch.einsum("bct,bcs->bts", query / query.shape[1] ** 0.5, key).softmax(dim=-1)
                x = x + torch.einsum("bts,bcs->bct", weights, value).reshape(x.shape)
        return self.leave(x)


def transformer(side: int, width: int) -> nn.Module:
    """A DiT of four blocks on patches of 4 x 4 pixels, for one class."""
    from diffusers import DDPMScheduler, DiTTransformer2DModel

    network = DiTTransformer2DModel(
        num_attention_heads=4,
        attention_head_dim=width // 4,
        in_channels=1,
        num_layers=4,
        sample_size=side,
        patch_size=4,
        num_embeds_ada_norm=10,
    )
    return dg.conditioned(dg.from_diffusers(network, DDPMScheduler()), class_labels=torch.tensor([3]))


STYLES: dict[str, Callable[[int, int], nn.Module]] = {
    "diffusers": diffusers_unet,
    "strided": Strided,
    "pooled": Pooled,
    "residual": Residual,
    "paper": paper_unet,
    "transformer": transformer,
}
