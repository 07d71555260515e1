import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.families import FAMILIES
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.selection import confirm
from diffgraph_fast.selection.features import Features
from diffgraph_fast.selection.independence import pair_evidence
from tests.selection.test_rules import stats_of


def graph_by_tests(X):
    nothing = np.zeros((X.shape[1],) * 2)
    return confirm.tested_q_values(X, nothing > 0, nothing, np.random.default_rng(0), False) <= 0.05


@given(st.lists(st.floats(0, 1) | st.floats(0, 1e-5), min_size=1, max_size=40))
def test_q_values_keep_the_order_and_are_no_bolder_than_benjamini_hochberg(p_values):
    p_values = np.array(p_values)
    q_values = confirm.q_values(p_values)
    assert (q_values >= stats.false_discovery_control(p_values) * (1 - 1e-9)).all()
    assert (np.diff(q_values[np.argsort(p_values)]) >= -1e-15).all()


def test_certain_edges_do_not_pay_for_a_doubtful_one():
    p_values = np.array([1e-30] * 19 + [0.004] + [0.9] * 170)
    assert stats.false_discovery_control(p_values)[19] < 0.05 < confirm.q_values(p_values)[19]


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
        p_values += [pair_evidence(features, i, j, (0,)).p_value for i in range(1, 13) for j in range(1, i)]
    assert np.mean(np.array(p_values) < 0.05) < 0.08
    assert min(p_values) > 1e-4


def test_two_plain_columns_get_the_usual_test_of_correlation():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 20)
    expected = stats.pearsonr(*normal_scores(X).T).pvalue
    assert pair_evidence(Features(X), 0, 1, ()).p_value == pytest.approx(expected)


@pytest.mark.parametrize("family", ["copula", "non_monotone", "two_parents"])
def test_many_rows_bring_no_false_edges(family):
    X, truth = FAMILIES[family](50_000, seed=77)
    assert hamming_distance(truth[:8, :8], graph_by_tests(X[:, :8])) == 0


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
        confirm.confirm(X, stats_of(strength[None]), flag, rng, False).graph(0.05) for flag in (True, False)
    )
    assert np.array_equal(kept, clique)
    assert vetoed.sum() < clique.sum()
