import numpy as np
from scipy.stats import spearmanr

import diffgraph_fast as dg
from diffgraph_fast.engine.settings import pilot_levels
from diffgraph_fast.prepare.prepared import prepare
from diffgraph_fast.prepare.rows import Adjustments, Rows
from diffgraph_fast.prepare.streams import stream
from tests.exact import PAPER, framed_lattice

VALUES = np.random.default_rng(0).exponential(size=(200, 4)) * [1, 0, 50, 1]


def test_a_table_is_modelled_as_the_normal_scores_of_what_varies():
    prepared = prepare(Rows(VALUES, (4,), list("abcd"), {}), Adjustments(), "auto", True, stream(0))
    data, columns, varying = prepared.data, prepared.node_of, prepared.varies
    assert sorted(columns) == [0, 2, 3] and varying.tolist() == [True, False, True, True]
    np.testing.assert_allclose(data.std(dim=0), 1, atol=0.01)
    np.testing.assert_allclose(spearmanr(data, VALUES[:, columns]).statistic.diagonal(3), 1)


def test_images_are_modelled_whole_and_as_they_are():
    prepared = prepare(Rows(VALUES, (1, 2, 2), [0, 1, 2, 3], {}), Adjustments(), "auto", True, stream(0))
    np.testing.assert_allclose(prepared.data, VALUES.reshape(-1, 1, 2, 2), rtol=1e-6)
    assert prepared.varies.tolist() == [True, False, True, True]


def test_the_pilot_keeps_a_few_levels_that_show_the_graph(tmp_path):
    model, truth = framed_lattice((10, 10), 2)
    options = {"levels": "auto", "checkpoint": tmp_path}
    stats = dg.hessian_stats(model, model.rows(32), **options)
    assert set(stats.levels) < set(pilot_levels(PAPER))
    assert dg.metrics.hamming_distance(truth, dg.select_graph(stats)) <= 2
    assert dg.hessian_stats(model, model.rows(32), **options).levels == stats.levels


def test_images_can_be_thresholded_at_a_level_that_the_pilot_did_not_keep():
    X = dg.datasets.gaussian_pairs(300, 4, rho=0.9)[0].reshape(-1, 1, 2, 2) / 3
    graph = dg.DiffusionGraph("pairwise", n_anchors=8, random_state=0).fit(X)
    assert 25 not in graph.stats_.levels
    assert {edge[:2] for edge in graph.reselect("threshold", level=25, threshold=0.5).edges_} == {
        (0, 1),
        (2, 3),
    }
