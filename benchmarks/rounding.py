"""Emulates a GPU's reduced precision on a CPU, by rounding what goes into and comes out of convolutions."""

import copy

import torch
from torch import nn


def tf32(values):
    """Rounded to ten bits after the point."""
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


ROUNDINGS = {
    "tf32": tf32,
    "float16": lambda values: values.half().float(),
    "bfloat16": lambda values: values.bfloat16().float(),
}


def with_rounded_convolutions(model, precision):
    """A copy. TF32 keeps its sums in float32, and the 16-bit types round their outputs too."""
    model, rounded = copy.deepcopy(model), ROUNDINGS[precision]
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = rounded(layer.weight.data)
            layer.register_forward_pre_hook(lambda _, inputs: rounded(inputs[0]))
            if precision != "tf32":
                layer.register_forward_hook(lambda _, inputs, output: rounded(output))
    return model
