import pytest
import torch

import diffgraph_fast as dg
from tests.engine.test_checking import exact
from tests.exact import relative_error, two_gaussians

TRUTH = two_gaussians(7)


@pytest.mark.parametrize("memory_limit", [None, 12_000])
@pytest.mark.parametrize("prediction", ["eps", "score", "x0", "v"])
def test_the_jacobian_is_the_closed_form(prediction, memory_limit):
    points, options = TRUTH.noisy_rows(5, 12), {"prediction": prediction, "memory_limit": memory_limit}
    with torch.inference_mode():
        found = dg.hessian_at(
            exact(prediction, truth=TRUTH), points.clone(), 12, sampler="autograd", **options
        )
    assert relative_error(found, TRUTH.hessian(points, 12)) < 1e-4


def test_statistics_agree_with_the_sampler_and_with_listed_pairs():
    anchors, pairs, levels = TRUTH.rows(6), torch.tensor([[0, 1], [5, 2], [3, 3]]), [3, 20]
    whole = dg.hessian_stats(TRUTH, anchors, levels=levels, sampler="autograd")
    sampled = dg.hessian_stats(TRUTH, anchors, levels=levels, n_trajectories=4096)
    assert relative_error(whole.mean_abs, sampled.mean_abs) < 0.03 and not whole.floor.any()
    listed = dg.pair_stats(TRUTH, anchors, pairs, levels=levels, sampler="autograd", memory_limit=12_000)
    assert relative_error(listed.mean, whole.mean[:, pairs[:, 0], pairs[:, 1]]) < 1e-5
    assert dg.select_graph(whole)[0, 1]


def test_a_field_that_is_no_gradient_is_symmetrised():
    matrix = torch.tensor([[-1.0, 0.6], [0.2, -2.0]])
    found = dg.hessian_at(
        lambda x, t: x @ matrix, torch.ones(1, 2), 5, prediction="score", sampler="autograd"
    )
    torch.testing.assert_close(found[0], (matrix + matrix.T) / 2)


def test_a_model_that_hides_from_autograd_is_not_believed():
    points = TRUTH.rows(3)
    with pytest.raises(ValueError, match="no gradient"):
        dg.hessian_at(torch.no_grad()(lambda x, t: TRUTH(x, t)), points, 5, sampler="autograd")
    with pytest.warns(UserWarning, match="detached"):
        dg.hessian_at(lambda x, t: TRUTH(x.detach(), t) + 1e-3 * x, points, 5, sampler="autograd")
