import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.families import DISCRETISERS, FAMILIES, one_factor, star
from diffgraph_fast.engine.views import sparse_symmetric
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.selection import confirm, independence
from diffgraph_fast.selection.features import Features
from diffgraph_fast.selection.independence import evidence_for
from diffgraph_fast.selection.search import Hints
from diffgraph_fast.selection.separators import Separators
from tests.selection import plain
from tests.selection.test_rules import stats_of


def graph_of(verdicts, dim):
    first, second = verdicts.chosen(0.05).T
    return sparse_symmetric(first >= 0, first, second, dim).toarray()


def graph_by_tests(X):
    return graph_of(confirm.tested(X, None, Hints.none(), False), X.shape[1])


@pytest.mark.parametrize("kind", [None, "3_point", "mostly_zero"])
@pytest.mark.parametrize("rows", [30, 400])
def test_batches_match_the_plain_test(rows, kind, monkeypatch):
    monkeypatch.setattr(independence, "_FEW_ROWS", 0)
    rng, X = np.random.default_rng(rows), normal_scores(FAMILIES["tree"](rows, seed=5, dim=9)[0])
    features = Features(DISCRETISERS[kind](X) if kind else X)
    orders = [rng.permutation(9).tolist() for _ in range(60)]
    jobs = [(tuple(order[:2]), tuple(order[2 : 2 + k % 5])) for k, order in enumerate(orders)]
    expected = [plain.p_value(features, *job) for job in jobs]
    found = [test.p_value for test in evidence_for(features, jobs)]
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=1e-20)


@given(st.sets(st.sampled_from(list(itertools.combinations(range(8), 2))), max_size=12))
def test_a_separator_is_the_neighbours_on_other_paths(edges):
    graph = nx.empty_graph(8)
    graph.add_edges_from(edges)
    separators = Separators([set(graph[node]) for node in graph])
    for pair in itertools.combinations(graph, 2):
        paths = [path for path in nx.all_simple_paths(graph, *pair) if len(path) > 2]
        assert separators.of(pair) == {path[place] for path in paths for place in (1, -2)}


@pytest.mark.parametrize(("ones", "shared"), [(2, 2), (5, 4), (20, 17)])
def test_strongly_linked_binary_columns_get_near_fishers_exact_test(ones, shared):
    X = np.zeros((100, 2))
    X[:ones, 0] = X[ones - shared : 2 * ones - shared, 1] = 1
    exact = stats.hypergeom(100, ones, ones).sf(shared - 1)
    assert exact < evidence_for(Features(X), [((0, 1), ())])[0].p_value < 30 * exact**0.6


def test_a_hub_keeps_its_spokes():
    X, truth = star(400, 3, 200, 150)
    assert hamming_distance(truth, graph_by_tests(X)) <= 2


def test_a_factor_behind_a_wide_table_leaves_its_links():
    X, truth = one_factor(400, 3, 200)
    assert hamming_distance(truth, graph_by_tests(X)) <= 2


def test_untested_pairs_count_as_p_values_of_one():
    p_values = np.array([1e-30, 1e-6, 2e-5, 0.003, 0.2])
    whole = confirm.q_values(np.append(p_values, np.ones(300)), 305)
    np.testing.assert_allclose(confirm.q_values(p_values, 305), whole[:5])


@given(st.lists(st.floats(0, 1) | st.floats(0, 1e-5), min_size=1, max_size=40))
def test_q_values_keep_the_order_and_are_no_bolder_than_benjamini_hochberg(p_values):
    p_values = np.array(p_values)
    q_values = confirm.q_values(p_values, len(p_values))
    assert (q_values >= stats.false_discovery_control(p_values) * (1 - 1e-9)).all()
    assert (np.diff(q_values[np.argsort(p_values)]) >= -1e-15).all()


def test_certain_edges_do_not_pay_for_a_doubtful_one():
    p_values = np.array([1e-30] * 19 + [0.004] + [0.9] * 170)
    assert stats.false_discovery_control(p_values)[19] < 0.05 < confirm.q_values(p_values, 190)[19]


NULLS = {
    "linear": lambda z, e: z + e,
    "curved": lambda z, e: np.cos(2 * z) + 0.5 * e,
    "spread": lambda z, e: np.exp(0.7 * z) * e,
    "rare": lambda z, e: 1.0 * (z + e > 2.3),
    "zeros": lambda z, e: np.floor(np.exp(z + e - 1.5)),
}


@pytest.mark.parametrize("link", NULLS.values(), ids=NULLS)
def test_p_values_hold_their_level_given_a_common_cause(link):
    rng, p_values = np.random.default_rng(4), []
    for _ in range(5):
        cause = rng.standard_normal((400, 1))
        features = Features(np.hstack([cause, link(cause, rng.standard_normal((400, 12)))]))
        jobs = [(pair, (0,)) for pair in itertools.combinations(range(1, 13), 2)]
        p_values += [test.p_value for test in evidence_for(features, jobs)]
    assert np.mean(np.array(p_values) < 0.05) < 0.08
    assert min(p_values) > 1e-4


def test_two_plain_columns_get_the_usual_test_of_correlation():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 20)
    expected = stats.pearsonr(*normal_scores(X).T).pvalue
    assert evidence_for(Features(X), [((0, 1), ())])[0].p_value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["copula", "non_monotone", "two_parents"])
def test_many_rows_bring_no_false_edges(family):
    X, truth = FAMILIES[family](50_000, seed=77)
    assert hamming_distance(truth[:8, :8], graph_by_tests(X[:20_000, :8])) == 0


@pytest.mark.parametrize(("rows", "columns"), [(250, 24), (80, 60)])
def test_a_common_factor_does_not_become_an_arbitrary_tree(rows, columns):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((rows, 1)) + rng.standard_normal((rows, columns))
    X[:, 1] = X[:, 0] + 0.5 * rng.standard_normal(rows)
    graph = graph_by_tests(X)
    assert graph[0, 1] and graph.sum() // 2 <= 4


def test_no_test_vetoes_what_a_higher_order_model_shows_beyond_doubt():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 7))
    X[:, 3] = np.abs(X[:, 3]) * np.sign(X[:, :3].prod(axis=1))
    strength = np.eye(7) + 0.01
    strength[:4, :4] += 0.5
    clique = (strength > 0.1) & ~np.eye(7, dtype=bool)
    kept, vetoed = (
        graph_of(confirm.confirm(X, None, stats_of(strength[None]), [(0, 1, 2, 3)], flag, False), 7)
        for flag in (True, False)
    )
    assert np.array_equal(kept, clique)
    assert vetoed.sum() < clique.sum()


def test_a_link_to_one_of_two_near_copies_is_found():
    X = np.random.default_rng(4).standard_normal((600, 6))
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    X[:, 2] += 0.25 * (X[:, 0] + X[:, 1])
    hints = Hints.none()._replace(start=[(0, 1)])
    assert graph_of(confirm.tested(X, None, hints, False), 6)[2, :2].sum() == 1
