import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import diffgraph_fast as dg
from benchmarks import awkward, families
from benchmarks.remedies import SPOILED
from diffgraph_fast.independence.basis import Basis
from diffgraph_fast.independence.gcm import run_tests
from diffgraph_fast.metrics import hamming_distance
from diffgraph_fast.prepare.covariates import Covariates
from diffgraph_fast.prepare.sparse_precision import sparse_precision
from tests.scores import scores_of
from tests.test_estimator import quick

pytestmark = pytest.mark.filterwarnings("error::diffgraph_fast.DataWarning")


def fit(X, **options):
    return quick(**{"levels": [4], "n_anchors": 8, **options}).fit(X)


@pytest.mark.parametrize("name", SPOILED)
def test_each_remedy_gives_the_clean_tables_graph(name):
    rng, (spoil, options) = np.random.default_rng(77), SPOILED[name]
    X, truth = awkward.linear(600, 14, rng, 0.55, chain="zeros" not in name)
    graph = fit(spoil(X, rng), **options)
    assert graph.n_features_in_ == 14 and hamming_distance(truth, graph.adjacency_) <= 2


@pytest.mark.parametrize("name", ["batches and gaps", "autocorrelation 0.9", "counts with zeros"])
def test_remedies_on_a_table_that_is_screened(name):
    rng, (spoil, options) = np.random.default_rng(78), SPOILED[name]
    X, truth = awkward.linear(200, 210, rng, 0.8)
    found = fit(spoil(X, rng), **options).adjacency_
    assert (found & ~truth).sum() // 2 <= 2 and found[truth].mean() > 0.9


def test_shares_in_batches():
    rng = np.random.default_rng(5)
    X, truth = awkward.linear(600, 10, rng, 0.6)
    table = awkward.batches(X, rng)
    table = awkward.framed(awkward.shares(table.iloc[:, :10].to_numpy(), rng), batch=table.batch)
    assert hamming_distance(truth, fit(table, adjust="batch", compositional=True).adjacency_) <= 2
    table.iloc[:30, 0] = np.nan
    with pytest.warns(dg.DataWarning, match="left out 30 of 600 rows, since shares need whole rows"):
        fit(table, adjust="batch", compositional=True, missing="use")


@pytest.mark.parametrize("spoil", [awkward.scattered, awkward.gaps_by_a_column])
@pytest.mark.parametrize("family", ["grid", "non_monotone", "independent"])
def test_gaps(family, spoil):
    X, truth = families.FAMILIES[family](1000, seed=79)
    graph = fit(spoil(X, np.random.default_rng(80)), missing="use")
    assert graph.n_samples_ == 1000 and not graph.untested_.any()
    assert hamming_distance(truth, graph.adjacency_) <= (2 if truth.any() else 0)


def test_a_pair_that_is_never_seen_together_is_untested():
    X, truth = awkward.linear(600, 6, np.random.default_rng(1), 0.6)
    X[:300, 0] = X[300:, 1] = np.nan
    with pytest.warns(dg.DataWarning, match="1 pair untested.*0 with 1"):
        graph = fit(X, missing="use")
    assert np.argwhere(graph.untested_).tolist() == [[0, 1], [1, 0]]
    assert np.array_equal(graph.adjacency_ | graph.untested_, truth)


@pytest.mark.parametrize("case", ["pairs of visits", "gaps", "gaps on one side"])
def test_p_values_hold_their_level(case):
    rng, p_values = np.random.default_rng(6), []
    for _ in range(8):
        causes = awkward.linear(500, 2, rng, 0.7)[0]
        X = np.hstack([causes, np.repeat(causes, 8, axis=1) + rng.standard_normal((500, 16))])
        jobs, covariates = [((i, j), (0, 1), (0,), (1,)) for i in range(2, 10) for j in range(10, 18)], None
        if case == "pairs of visits":
            covariates = Covariates(np.arange(500) // 2, np.empty((0, 500)))
            X = covariates.column_residuals(X)
        elif case == "gaps":
            X = awkward.scattered(X, rng, 0.25)
        else:
            X[X[:, 0] > 0, 1] = np.nan
        p_values += [test.p_value for test in run_tests(Basis(scores_of(X, covariates)), jobs)]
    assert 0.005 < np.mean(np.array(p_values) < 0.05) < 0.08 and min(p_values) > 2e-5


def test_residuals_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    covariates = Covariates(
        rng.integers(7, size=90), rng.standard_normal((2, 90)), rng.standard_normal((3, 1, 90))
    )
    values = awkward.scattered(rng.standard_normal((90, 3)), rng)
    for column, own, left in zip(
        values.T, covariates.own, covariates.column_residuals(values).T, strict=True
    ):
        seen = ~np.isnan(column)
        design = np.column_stack([np.eye(7)[covariates.labels], covariates.shared.T, own.T])[seen]
        expected = column[seen] - design @ np.linalg.lstsq(design, column[seen])[0]
        np.testing.assert_allclose(left[seen], expected, atol=1e-6)
        assert np.isnan(left[~seen]).all()


def test_containers_give_one_graph():
    anndata = pytest.importorskip("anndata")
    table = awkward.batches(
        awkward.linear(200, 4, np.random.default_rng(2), 0.7)[0], np.random.default_rng(2)
    )
    matrix, names = table.iloc[:, :4].to_numpy(), list(table.columns[:4])
    obs = pd.DataFrame({"batch": pd.Categorical(table.batch.astype(str))}, index=map(str, range(200)))
    cells = anndata.AnnData(sparse.csr_matrix(matrix), obs, pd.DataFrame(index=names))
    expected = fit(table, adjust=["batch"])
    for X, options in (
        (cells, {"adjust": "batch"}),
        (sparse.csc_array(table.to_numpy()), {"adjust": 4}),
        (table.T, {"adjust": "batch", "transpose": True}),
        (table.set_index("batch"), {"adjust": "batch"}),
    ):
        graph = fit(X, **options)
        np.testing.assert_allclose(graph.weights_, expected.weights_, atol=1e-5)
        assert list(graph.feature_names_in_) == (
            ["x0", "x1", "x2", "x3"] if options["adjust"] == 4 else names
        )


def test_what_is_fixed_within_subjects_has_no_edges():
    table = awkward.visits(awkward.linear(200, 4, np.random.default_rng(2), 0.7)[0], np.random.default_rng(2))
    assert fit(table.assign(age=np.sin(table.subject)), group="subject").constant_columns_ == ["age"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": ["nope"]}, "no column 'nope'"),
        ({"adjust": [1.5]}, "names or positions"),
        ({"group": "row"}, "leaves the worth of 0 of 50 rows"),
        ({"compositional": True}, "cannot be negative"),
        ({"time_series": "yes"}, "True or False"),
        ({"adjust": "gappy"}, "NaN, in columns 'gappy'"),
    ],
)
def test_remedies_that_cannot_work_are_refused(options, message):
    table = awkward.framed(np.random.default_rng(0).standard_normal((50, 4)), row=np.arange(50))
    if options.get("adjust") == "gappy":
        table["gappy"] = ["a", "b", "a", "b", None] * 10
    with pytest.raises((ValueError, TypeError), match=message):
        fit(table, **options)


def test_images_take_no_remedy():
    with pytest.raises(ValueError, match="for tables"):
        dg.DiffusionGraph(time_series=True).fit(np.zeros((20, 1, 3, 3)))


@pytest.mark.parametrize(("dim", "link", "chain"), [(8, 0.85, False), (10, 0.6, True), (40, 0.6, True)])
def test_the_precision_is_recovered_from_ratios_alone(dim, link, chain):
    rng = np.random.default_rng(dim)
    X, truth = awkward.linear(20_000, dim, rng, link, chain)
    X = (X - X.mean(axis=0)) * rng.uniform(0.7, 1.3, dim)
    found, whole = sparse_precision(X - X.mean(axis=1, keepdims=True), rng), np.linalg.inv(np.cov(X.T))
    found, whole = (each / np.sqrt(np.outer(*[each.diagonal()] * 2)) for each in (found, whole))
    assert np.count_nonzero(found[~truth]) <= dim + 2
    np.testing.assert_allclose(found, whole, atol=0.03)


def test_rows_with_the_same_shares_are_refused():
    with pytest.raises(ValueError, match="same shares"):
        dg.DiffusionGraph(compositional=True).fit(np.outer(np.arange(1, 31), np.arange(1, 7)))


def test_few_visits_of_many_columns_are_not_taken_for_a_common_factor():
    rng = np.random.default_rng(0)
    X, truth = awkward.linear(150, 60, rng, 0.7)
    graph = dg.DiffusionGraph(group="subject", n_anchors=8, random_state=0).fit(awkward.visits(X, rng, 4))
    assert dg.metrics.hamming_distance(truth, graph.adjacency_) <= 2


def test_masked_cells_are_gaps():
    X = dg.datasets.gaussian_pairs(100, 4)[0]
    with pytest.raises(ValueError, match="NaN, in columns 2"):
        dg.DiffusionGraph().fit(np.ma.masked_equal(X, X[5, 2]))


def test_edges_that_a_remedy_may_have_made_are_named():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 3))
    X[:, 1:] = np.abs(X[:, :1]) + 0.4 * X[:, 1:]
    with pytest.warns(dg.DataWarning, match=r"1 edge may be false.*between subjects.*'v1' with 'v2'"):
        dg.DiffusionGraph(group="subject", random_state=0).fit(awkward.visits(X, rng, 6))
    # Two groups' means are estimated too well to make an edge.
    X[:, 2] = X[:, 0] + X[:, 1] + rng.standard_normal(1500)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dg.DataWarning)
        graph = dg.DiffusionGraph(adjust=3, random_state=0).fit(np.column_stack([X, rng.random(1500) < 0.5]))
    assert len(graph.edges_) == 3 and max(edge.nonlinearity for edge in graph.edges_) > 0.5
