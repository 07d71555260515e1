import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from tests.exact import Mixture, chain_covariance, gaussian, relative_error


def test_samples_have_both_modes_and_their_covariance():
    covariance = 0.2 * chain_covariance(3)
    data = Mixture(torch.tensor([[2.0] * 3, [-2.0] * 3]), torch.stack([covariance] * 2))
    rows = dg.sample(data, 2000, shape=(3,), batch_size=2000)
    upper = rows.sum(dim=1) > 0
    assert abs(upper.float().mean() - 0.5) < 0.04
    assert relative_error((rows - torch.where(upper, 2.0, -2.0)[:, None]).T.cov(), covariance) < 0.1


def test_a_denoiser_is_sampled_from_its_own_top_level():
    data = gaussian(4)
    model = dg.from_denoiser(lambda x, sigma: x + sigma[0] ** 2 * data.score(x, 1.0, sigma[0]).float())
    rows = dg.sample(model, 3000, shape=(1, 2, 2), batch_size=3000)
    assert rows.shape == (3000, 1, 2, 2)
    assert relative_error(rows.flatten(1).T.cov(), data.covariances[0]) < 0.1


def test_the_seed_decides_the_rows_and_the_batch_size_does_not():
    # The last level has no signal at all, as in schedules that are rescaled to end on pure noise.
    model = gaussian(3, schedule=dg.Schedule.from_betas(np.append(np.linspace(0.01, 0.5, 20), 1)))
    rows = dg.sample(model, 7, shape=(3,))
    torch.testing.assert_close(dg.sample(model, 7, shape=(3,), batch_size=3), rows)
    assert not torch.isclose(dg.sample(model, 7, shape=(3,), seed=1), rows).any()


def test_a_model_of_low_levels_is_refused_even_inside_a_wrapper():
    model = dg.fit_score(gaussian(3).rows(20), "mlp", steps=1)
    for each in (model, dg.conditioned(model)):
        with pytest.raises(ValueError, match="low noise levels only"):
            dg.sample(each, 2)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n": 0}, ValueError, "n must be"),
        ({"shape": None}, TypeError, "shape of one row"),
        ({"shape": (0,)}, ValueError, "a length in shape"),
        ({"schedule": dg.Schedule.linear(n_levels=10)}, ValueError, "starts from pure noise"),
        ({"model": lambda x, t: -9 * x}, FloatingPointError, "NaN or infinity"),
    ],
)
def test_bad_requests_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        dg.sample(**{"model": gaussian(3), "n": 2, "shape": (3,)} | change)
