import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from diffgraph_fast.prepare.marginals import Ranks, normal_scores


def table(seed, rows):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal(rows), rng.integers(3, size=rows), np.ones(rows)])
    return np.where(rng.random(X.shape) < 0.2, np.nan, X)


@given(st.integers(0, 2**32), st.integers(1, 30))
def test_normal_scores_are_those_of_scipys_ranks(seed, rows):
    X = table(seed, rows)
    with np.errstate(invalid="ignore"):
        shares = (stats.rankdata(X, axis=0, nan_policy="omit") - 0.5) / (~np.isnan(X)).sum(axis=0)
    np.testing.assert_allclose(normal_scores(X), stats.norm.ppf(shares), atol=1e-12)


@given(st.integers(0, 2**32))
def test_a_new_row_is_scored_as_if_it_alone_were_added(seed):
    known, new = np.split(table(seed, 24), [20])
    expected = [normal_scores(np.vstack([known, row]))[-1] for row in new]
    np.testing.assert_allclose(Ranks.among(new, known).normal_scores(), expected, atol=1e-12)


def test_random_tie_breaking_keeps_the_order_of_distinct_values():
    X = table(0, 400)
    ranks = Ranks.of(X)
    assert ranks.are_discrete().tolist() == [False, True, True]
    scores = ranks.normal_scores(np.random.default_rng(1))[:, 1]
    assert scores[X[:, 1] == 0].max() < scores[X[:, 1] == 1].min()
    assert stats.kstest(scores[~np.isnan(scores)], "norm").pvalue > 0.1
