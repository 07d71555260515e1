from types import SimpleNamespace

import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from tests.exact import gaussian

MODEL = gaussian(3)
ROWS = MODEL.rows(4)


@pytest.mark.parametrize(
    ("anchors", "message"),
    [
        (torch.zeros(3), r"shape \(rows, D\).*not \(3,\)"),
        (torch.zeros(0, 3), "too few rows"),
        (torch.zeros(4, 0), "at least one column"),
        (np.array([[0, 0, 0], [0, 0, np.nan]]), "NaN at row 1, column 2"),
        (np.array([[0, 1e300, 0]]), "too large for float32, at row 0, column 1"),
        ([["a", "b"]], "real numbers"),
        (torch.zeros(2, 3, dtype=torch.complex64), "complex"),
    ],
)
def test_bad_anchors(anchors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.hessian_stats(MODEL, anchors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [500]}, "level.*from 0 to 499, not 500"),
        ({"levels": [-1]}, "level.*not -1"),
        ({"levels": [1.5]}, "level.*integer"),
        ({"levels": []}, "at least one level"),
        ({"levels": [2, 2]}, "none twice"),
        ({"levels": 3}, "sequence"),
        ({"levels": [0], "sampler": "ddpm"}, "no noise at level 0"),
        ({"levels": [1], "schedule": dg.Schedule.from_betas([0.1, 1.0])}, "level 1 is pure noise"),
        ({"n_trajectories": 1}, "n_trajectories must be from 8"),
        ({"sampler": "heun"}, "sampler must be one of"),
        ({"prediction": "noise"}, "prediction must be one of"),
        ({"backend": "fast"}, "backend must be"),
        ({"schedule": [0.1]}, "schedule must be"),
        ({"levels": "all"}, "or 'auto'"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": "0.1"}, "tolerance must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"tolerance": 0.1, "sampler": "euler"}, "tolerance needs probes"),
        ({"seed": -1}, "seed"),
        ({"memory_limit": 0}, "memory_limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.hessian_stats(MODEL, ROWS, **options)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("model.pt", TypeError, "must be callable"),
        (lambda x, t: x[:, :2], ValueError, r"returned shape \(\d+, 2\).*at level (2|18):"),
        (lambda x, t: SimpleNamespace(sample=x), TypeError, "from_diffusers"),
        (lambda x, t: x.long(), TypeError, "float tensor"),
        (lambda x, t: x * 1e9, FloatingPointError, "diverged at level 2"),
        (lambda x, t: x / (t[:, None] < 10), FloatingPointError, "diverged at level 20.*NaN"),
    ],
)
@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("sampler", ["probes", "midpoint"])
def test_bad_models(model, error, message, backend, sampler):
    with pytest.raises(error, match=message):
        dg.hessian_stats(model, ROWS, levels=[2, 20], backend=backend, sampler=sampler)


def test_hessian_at_reports_divergence():
    with pytest.raises(FloatingPointError, match="level 7"):
        dg.hessian_at(lambda x, t: x * torch.nan, ROWS, 7)
