import re
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from sklearn.datasets import load_digits

import diffgraph_fast as dg
from diffgraph_fast.engine.views import PairView
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.selection.rules import pair_scores
from tests.exact import Mixture, chain_covariance, framed_lattice, gaussian, switching_pixels

LEVELS = [1, 4, 9, 15, 30]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("shape", "border", "link", "spread"), [((18, 18), 3, 0.22, 0.6), ((12, 26), 2, -0.1, 0.25)]
)
def test_linked_pixels_in_a_still_frame(shape, border, link, spread):
    model, truth = framed_lattice(shape, border, link, spread)
    stats = dg.hessian_stats(model, model.rows(16, seed=50), levels=LEVELS, seed=50)
    assert hamming_distance(truth, dg.select_graph(stats)) <= 2
    scores = PairView(stats).matrix(pair_scores(PairView(stats)))
    assert scores[truth].min() > 2 * scores[~truth].max()


def test_independent_pixels_give_no_graph_where_the_papers_rule_gives_thousands():
    model = switching_pixels(300, seed=51)
    stats = dg.hessian_stats(model, model.rows(32), levels=LEVELS)
    assert dg.select_graph(stats).sum() // 2 <= 2
    assert dg.select_graph(stats, "kmeans").sum() // 2 > 1000


def test_a_weak_wide_part_is_found_beside_a_strong_narrow_one():
    covariance = torch.block_diag(0.2 * chain_covariance(10, 0.8), 9 * chain_covariance(10, 0.15))
    model, chain = Mixture(torch.zeros(1, 20), covariance[None]), np.eye(10, k=1) + np.eye(10, k=-1)
    assert np.array_equal(dg.select_graph(dg.hessian_stats(model, model.rows(16))), block_diag(chain, chain))


def test_a_complete_graph_is_not_split():
    model = Mixture(torch.zeros(1, 4), (0.5 + 0.5 * torch.eye(4))[None])
    assert dg.select_graph(dg.hessian_stats(model, model.rows(8))).sum() == 12


def test_a_floor_that_hides_everything_is_announced_with_a_count_that_is_enough():
    model, options = gaussian(8, 0.12), {"levels": [20, 30], "variance_reduction": False}
    with pytest.warns(UserWarning, match="mostly sampling error"):
        stats = dg.hessian_stats(model, model.rows(16), n_trajectories=50, **options)
    with pytest.warns(UserWarning, match="hides any edges") as caught:
        assert not dg.select_graph(stats).any()
    needed = int(re.search(r"n_trajectories=(\d+)", str(caught[0].message))[1])
    assert needed < 100_000
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "off the diagonal")
        graph = dg.select_graph(dg.hessian_stats(model, model.rows(16), n_trajectories=needed, **options))
    assert hamming_distance(np.eye(8, k=1) + np.eye(8, k=-1), graph) <= 1


def test_edges_cut_from_a_continuum_of_faint_links_are_announced():
    faint = 0.006 * torch.randn(40, 40, generator=torch.Generator().manual_seed(52)).triu(1)
    model = Mixture(torch.zeros(1, 40), torch.linalg.inv(torch.eye(40) + faint + faint.T)[None])
    stats = dg.hessian_stats(model, model.rows(8), levels=LEVELS)
    with pytest.warns(UserWarning, match="do not stand apart"):
        assert dg.select_graph(stats).any()


def test_shuffled_digits_keep_next_to_none_of_the_models_edges():
    images = np.random.default_rng(7).permuted(load_digits().images[:400, None] / 8 - 1, axis=0)
    with pytest.warns(dg.DataWarning, match="most likely the model's own error"):
        graph = dg.DiffusionGraph(n_anchors=32, levels=[9, 20], random_state=0).fit(images)
    assert len(graph.edges_) <= 1
