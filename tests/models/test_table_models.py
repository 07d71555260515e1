import torch

import diffgraph_fast as dg
from diffgraph_fast.models.basis import SHARED_TERMS, all_functions, pair_basis, unary_slopes
from diffgraph_fast.models.paper import PaperNetwork
from tests.exact import PAPER


def test_the_papers_network_has_its_published_size():
    assert sum(weight.numel() for weight in PaperNetwork((20,), PAPER).parameters()) == 265_300


def test_basis_derivatives_match_differences():
    x = torch.linspace(-6, 6, 41, dtype=torch.float64)[None]
    values, slopes, bends = all_functions(x)
    torch.testing.assert_close((values, slopes), (pair_basis(x), unary_slopes(x)))
    for basis, derivative in ((pair_basis, slopes[:, SHARED_TERMS]), (unary_slopes, bends)):
        differences = (basis(x + 1e-5) - basis(x - 1e-5)) / 2e-5
        torch.testing.assert_close(derivative, differences, atol=1e-8, rtol=1e-6)


def test_the_pairwise_score_is_the_gradient_of_an_energy():
    model = dg.fit_score(dg.datasets.butterfly(500, 4)[0], "pairwise").double()
    x, t = torch.tensor([[0.3, -0.5, 1.0, 0.2]], dtype=torch.float64), torch.tensor([13])
    jacobian = torch.autograd.functional.jacobian(lambda x: model(x, t), x)[0, :, 0]
    assert jacobian[0, 1].abs() > 0.01
    torch.testing.assert_close(jacobian, jacobian.T, atol=1e-4, rtol=1e-3)
