import numpy as np
import pytest

from diffgraph_fast import datasets
from diffgraph_fast.prepare.marginals import normal_scores


@pytest.mark.parametrize(
    ("sample", "entry"),
    [
        (lambda n: datasets.gaussian_pairs(n, 6, rho=0.7), -1.37),
        (lambda n: datasets.gaussian_pairs(n, 6, rho=0.3), -0.33),
        (lambda n: datasets.copula(n, 5), -0.8 / 0.36),
        (datasets.three_variables, 0.7),
    ],
)
def test_the_true_graph_is_that_of_the_precision_matrix(sample, entry):
    X, adjacency = sample(40_000)
    precision = np.linalg.inv(np.cov(normal_scores(X).T)) / np.outer(
        *[X.std(0) if entry == 0.7 else np.ones(X.shape[1])] * 2
    )
    assert precision[0, 1] == pytest.approx(entry, rel=0.05)
    assert np.array_equal(np.abs(precision - np.diag(precision.diagonal())) > 0.15, adjacency)


def test_the_butterfly_is_dependent_but_uncorrelated():
    X, adjacency = datasets.butterfly(40_000, 6)
    assert np.abs(np.corrcoef(X.T) - np.eye(6)).max() < 0.04
    assert np.array_equal(np.corrcoef(np.abs(X).T) - np.eye(6) > 0.3, adjacency)


def test_the_copulas_marginals_are_bounded_and_the_same_for_every_seed():
    first, second = (datasets.copula(20_000, 4, seed=seed)[0] for seed in (1, 2))
    assert np.abs(first).max() <= 1 and not np.allclose(first, second)
    np.testing.assert_allclose(*(np.quantile(X, [0.1, 0.9], axis=0) for X in (first, second)), atol=0.03)


def test_pairs_need_an_even_dimension():
    with pytest.raises(ValueError, match="even"):
        datasets.butterfly(10, 5)
