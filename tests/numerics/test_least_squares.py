import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from diffgraph_fast.numerics.least_squares import LeastSquares, residuals_on


@given(st.integers(0, 2**32), st.integers(0, 6), st.sampled_from([np.float32, np.float64]))
def test_slopes_and_residuals_are_numpys(seed, count, dtype):
    rng = np.random.default_rng(seed)
    design, targets = (rng.standard_normal((3, size, 40)).astype(dtype) for size in (count, 2))
    used = torch.from_numpy((rng.random((3, 40)) < 0.8).astype(dtype))
    slopes, residuals = LeastSquares(design, used).solve(targets)
    for k, rows in enumerate(used.numpy() > 0):
        expected = np.linalg.lstsq(design[k].T[rows], targets[k].T[rows], rcond=None)[0].T
        np.testing.assert_allclose(slopes[k], expected, atol=1e-4)
        np.testing.assert_allclose(residuals[k], targets[k] - expected @ design[k], atol=1e-4)


def test_collinear_badly_scaled_and_zero_regressors():
    a, b, noise = np.random.default_rng(0).standard_normal((3, 500))
    clean = residuals_on(np.array([a, b]), (a + b + noise)[None])
    awkward = residuals_on(np.array([1e6 * a, 1e-4 * b, a + b, 0 * a]), (a + b + noise)[None])
    np.testing.assert_allclose(awkward, clean, atol=1e-6)


def test_nan_is_an_error():
    with pytest.raises(FloatingPointError, match="NaN"):
        LeastSquares(np.full((1, 2, 5), np.nan))
