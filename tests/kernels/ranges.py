"""The fused functions over all of float32, against torch in float64."""

import numpy as np
import torch
from torch.nn import functional as F

from diffgraph_fast.engine.tracing.tracer import traced
from diffgraph_fast.kernels.interface import NoiseKey, Step

# Each function, and the absolute error that it may have. Small values of the first few can matter in a ratio.
FUNCTIONS = {
    "exp": (torch.exp, 3e-38),
    "sigmoid": (torch.sigmoid, 3e-38),
    "softplus": (F.softplus, 3e-38),
    "sqrt": (torch.sqrt, 0),
    "log": (torch.log, 1e-7),
    "sin": (torch.sin, 3e-6),
    **{name: (getattr(F, name), 1e-6) for name in ("silu", "mish", "gelu", "elu", "relu", "tanh")},
    "gelu_tanh": (lambda x: F.gelu(x, approximate="tanh"), 1e-6),
    "erf": (torch.erf, 1e-6),
}
_SIZES = torch.cat(
    [torch.logspace(-44, 38, 247), torch.linspace(0, 110, 221), torch.tensor([torch.inf, torch.nan])]
)


def assert_right_everywhere(backend, device, name):
    (function, allowed), x = FUNCTIONS[name], torch.cat([_SIZES, -_SIZES]).view(-1, 10)
    fused, output = backend.fused_model(device), torch.empty(len(x), 1, 10, device=device)
    with torch.no_grad():
        fused.add(traced(function, torch.ones(3, 10)), [0])
    with np.errstate(all="ignore"):
        fused.run(output, None, x.to(device), (Step(1, 0, 0), Step(0, 1, 0)), [0], NoiseKey(0, 0, 0))
    found, expected = output[:, 0].cpu(), function(x.double()).float()
    # At minus infinity, torch's x times a zero gate is NaN, and the limit of 0 is right too.
    expected = torch.where((x == -torch.inf) & expected.isnan() & (found == 0), 0, expected)
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=allowed, equal_nan=True)
