import functools
import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.families import DISCRETISERS, FAMILIES, one_factor, star
from diffgraph_fast.engine.views import sparse_symmetric
from diffgraph_fast.independence import basis, gcm
from diffgraph_fast.independence.basis import Basis
from diffgraph_fast.independence.gcm import run_tests
from diffgraph_fast.independence.known import Known
from diffgraph_fast.independence.search import Proposals
from diffgraph_fast.independence.separators import Separators
from diffgraph_fast.independence.verdicts import searched, verdicts_on
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.numerics.multiple_testing import q_values
from diffgraph_fast.prepare.marginals import normal_scores
from tests.independence import plain
from tests.scores import scores_of
from tests.selection.test_rules import stats_of


def graph_of(verdicts, dim):
    first, second = verdicts.chosen(0.05).T
    return sparse_symmetric(first >= 0, first, second, dim).toarray()


def graph_by_tests(X):
    return graph_of(searched(scores_of(X), Proposals.none(), False), X.shape[1])


@pytest.mark.parametrize("kind", [None, "3_point", "mostly_zero"])
@pytest.mark.parametrize(("rows", "with_products"), [(150, False), (300, True)])
def test_batches_match_the_plain_test(rows, with_products, kind, monkeypatch):
    """With settings of its own, so that it checks the arithmetic and not a copy of the defaults."""
    weights, three_way_weight, trusted_rows = {1: 0.5, 3: 0.3}, 0.2, 700
    for module, name, value in (
        (gcm, "_GROUP_WEIGHTS", weights),
        (gcm, "_THREE_WAY_WEIGHT", three_way_weight),
        (gcm, "_TRUSTED_ROWS", trusted_rows),
        (gcm, "TRUSTED_ROWS_LINEAR", trusted_rows),
        (gcm, "_FEW_ROWS", 0),
        (basis, "_MAX_TERMS", 3),
        (basis, "_ROWS_PER_ADDITIVE_TERM", 1),
        (basis, "_ROWS_PER_PRODUCT", 1 if with_products else 10**9),
    ):
        monkeypatch.setattr(module, name, value)
    rng, X = np.random.default_rng(rows), normal_scores(FAMILIES["tree"](rows, seed=5, dim=7)[0])
    expansion = Basis(scores_of(DISCRETISERS[kind](X) if kind else X))
    orders = [rng.permutation(7).tolist() for _ in range(80)]
    jobs = [(tuple(order[:2]), tuple(order[2 : 2 + k % 4])) for k, order in enumerate(orders)]
    plain_test = functools.partial(
        plain.p_value,
        expansion.functions.double().numpy(),
        expansion.is_discrete.numpy(),
        with_products=with_products,
        weights=weights,
        three_way_weight=three_way_weight,
        trusted_rows=trusted_rows,
    )
    expected = np.array([plain_test(*job) for job in jobs])
    found = np.array([test.p_value for test in run_tests(expansion, jobs)])
    assert (expected < 0.01).sum() >= 5
    # The batches skip studentising where it cannot matter.
    np.testing.assert_allclose(found.clip(max=0.04), expected.clip(max=0.04), rtol=0.03, atol=1e-20)


def test_on_gaussian_data_the_test_is_near_fishers_test_of_the_partial_correlation():
    rng, ratios = np.random.default_rng(2), []
    for _ in range(20):
        X = rng.standard_normal((2000, 4))
        X[:, :2] += X[:, 2:] @ [[0.7, 0.5], [0.4, -0.6]] + 0.1 * X[:, :1] * [0, 1]
        precision = np.linalg.inv(np.cov(X.T))
        fisher = np.arctanh(-precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])) * np.sqrt(2000 - 5)
        ratios.append(
            stats.norm.isf(run_tests(Basis(scores_of(X)), [((0, 1), (2, 3))])[0].p_value / 2) / fisher
        )
    # Testing for nonlinear links as well costs a little power.
    assert 0.85 < np.mean(ratios) < 1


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
    assert exact < run_tests(Basis(scores_of(X)), [((0, 1), ())])[0].p_value < 30 * exact**0.6


def test_a_hub_keeps_its_spokes():
    X, truth = star(400, 3, 200, 150)
    assert hamming_distance(truth, graph_by_tests(X)) <= 2


@pytest.mark.parametrize(("rows", "columns"), [(400, 200), (600, 150), (600, 70)])
def test_a_factor_behind_a_wide_table_leaves_its_links(rows, columns):
    X, truth = one_factor(rows, 3, columns)
    assert hamming_distance(truth, graph_by_tests(X)) <= 2


def test_untested_pairs_count_as_p_values_of_one():
    p_values = np.array([1e-30, 1e-6, 2e-5, 0.003, 0.2])
    whole = q_values(np.append(p_values, np.ones(300)), 305)
    np.testing.assert_allclose(q_values(p_values, 305), whole[:5])


@given(st.lists(st.floats(0, 1) | st.floats(0, 1e-5), min_size=1, max_size=40))
def test_q_values_keep_the_order_and_are_no_bolder_than_benjamini_hochberg(p_values):
    p_values = np.array(p_values)
    adjusted = q_values(p_values, len(p_values))
    assert (adjusted >= stats.false_discovery_control(p_values) * (1 - 1e-9)).all()
    assert (np.diff(adjusted[np.argsort(p_values)]) >= -1e-15).all()


def test_certain_edges_do_not_pay_for_a_doubtful_one():
    p_values = np.array([1e-30] * 19 + [0.004] + [0.9] * 170)
    assert stats.false_discovery_control(p_values)[19] < 0.05 < q_values(p_values, 190)[19]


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
        expansion = Basis(scores_of(np.hstack([cause, link(cause, rng.standard_normal((400, 12)))])))
        jobs = [(pair, (0,)) for pair in itertools.combinations(range(1, 13), 2)]
        p_values += [test.p_value for test in run_tests(expansion, jobs)]
    assert np.mean(np.array(p_values) < 0.05) < 0.08
    assert min(p_values) > 1e-4


def test_two_plain_columns_get_the_usual_test_of_correlation():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 20)
    expected = stats.pearsonr(*normal_scores(X).T).pvalue
    assert run_tests(Basis(scores_of(X)), [((0, 1), ())])[0].p_value == pytest.approx(expected, rel=1e-5)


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
        graph_of(verdicts_on(scores_of(X), stats_of(strength[None]), [(0, 1, 2, 3)], flag, Known(), False), 7)
        for flag in (True, False)
    )
    assert np.array_equal(kept, clique)
    assert vetoed.sum() < clique.sum()


def test_a_link_to_one_of_two_near_copies_is_found():
    X = np.random.default_rng(4).standard_normal((600, 6))
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    X[:, 2] += 0.25 * (X[:, 0] + X[:, 1])
    hints = Proposals.none()._replace(start=[(0, 1)])
    assert graph_of(searched(scores_of(X), hints, False), 6)[2, :2].sum() == 1
