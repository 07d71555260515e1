import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

import diffgraph_fast as dg
from diffgraph_fast.engine.views import PairView
from diffgraph_fast.selection.rules import pair_scores
from tests.exact import gaussian


def stats_of(mean_abs):
    mean_abs = torch.as_tensor(mean_abs).float()
    levels = tuple(range(1, len(mean_abs) + 1))
    return dg.HessianStats(mean_abs, 0 * mean_abs, mean_abs, levels, levels, "cpu", False, 1, 8)


@given(seed=st.integers(0, 1000), dim=st.integers(6, 25))
def test_two_means_and_scores_agree_with_scikit_learn(seed, dim):
    rng = np.random.default_rng(seed)
    values = np.triu(rng.random((4, dim, dim)) + 2 * (rng.random((dim, dim)) < 0.3) + 2 * np.eye(dim, k=1), 1)
    values *= np.array([100, 1, 5, 0.1])[:, None, None]
    stats, (rows, columns) = stats_of(values + values.transpose(0, 2, 1)), np.triu_indices(dim, 1)
    pairs = values[:, rows, columns].T
    pairs = (pairs - pairs.mean(axis=0)) / pairs.std(axis=0)
    clusters = KMeans(2, n_init=5, random_state=0).fit(pairs)
    upper = clusters.labels_ == clusters.cluster_centers_.mean(axis=1).argmax()
    adjacency = dg.select_graph(stats)
    assert np.array_equal(adjacency[rows, columns], upper)
    assert np.array_equal(adjacency, adjacency.T) and not adjacency.diagonal().any()
    np.testing.assert_allclose(
        PairView(stats).matrix(pair_scores(PairView(stats)))[columns, rows], pairs.mean(axis=1), atol=1e-5
    )


def test_the_threshold_rule_looks_at_one_level():
    stats = stats_of([[[9, 1, 3], [1, 9, 0], [3, 0, 9]], [[9, 3, 2], [3, 9, 0], [2, 0, 9]]])
    assert np.argwhere(dg.select_graph(stats, "threshold", level=2, threshold=2)).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(("correlation", "linked"), [(0.0, False), (0.5, True)])
def test_a_single_pair_is_judged_by_its_strength(correlation, linked):
    model = gaussian(2, correlation)
    assert dg.select_graph(dg.hessian_stats(model, model.rows(4))).tolist() == [
        [False, linked],
        [linked, False],
    ]


def test_one_column_has_no_edge():
    assert dg.select_graph(stats_of([[[1.0]]])).tolist() == [[False]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method must be one of"),
        ({"method": "threshold", "level": 7, "threshold": 1}, "level that was sampled"),
        ({"method": "threshold", "level": 1}, "needs a threshold"),
        ({"method": "threshold", "level": 1, "threshold": np.nan}, "needs a threshold"),
        ({"threshold": 1}, "belong to 'threshold'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dg.select_graph(stats_of(np.ones((1, 3, 3))), **options)


@pytest.mark.parametrize("listed", [False, True])
def test_blocks_are_one_node(listed):
    # Three pixels in a chain, each with two tightly linked channels. Only the second channels are joined.
    precision, blocks = np.eye(6), np.tile(np.arange(3), 2)
    for i, j, link in ((0, 3, 0.6), (1, 4, 0.6), (2, 5, 0.6), (3, 4, 0.1), (4, 5, 0.1)):
        precision[i, j] = precision[j, i] = -link
    covariance = torch.tensor(np.linalg.inv(precision), dtype=torch.float32)

    def denoiser(x, sigma):
        return (
            torch.linalg.solve(covariance + sigma[:, None, None] ** 2 * torch.eye(6), x[..., None])[..., 0]
            @ covariance
        )

    model, options = dg.from_denoiser(denoiser), {"levels": [2, 5], "check": False}
    anchors = torch.randn(8, 6, generator=torch.Generator().manual_seed(0))
    stats = (
        dg.pair_stats(model, anchors, np.argwhere(np.ones((6, 6))), **options)
        if listed
        else dg.hessian_stats(model, anchors, **options)
    )
    found = dg.select_graph(stats, blocks=blocks)
    assert np.argwhere(np.triu(found.toarray() if listed else found)).tolist() == [[0, 1], [1, 2]]
    with pytest.raises(ValueError, match="blocks must give each of the 6 variables"):
        dg.select_graph(stats, blocks=2 * blocks)
