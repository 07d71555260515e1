"""What a table is told with no remedy given. The fits stop before training."""

import warnings

import numpy as np
import pandas as pd
import pytest

import diffgraph_fast as dg
from benchmarks import awkward, families
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.tables import Table, read_table


class TrainingError(Exception):
    pass


@pytest.fixture
def told(monkeypatch):
    """The notes in the shell's terms, and the rows that would be trained on."""

    def stop(rows, *_, **__):
        raise TrainingError(len(rows))

    def notes_and_rows(X, **options):
        with warnings.catch_warnings(record=True) as notes, pytest.raises(TrainingError) as stopped:
            warnings.simplefilter("always")
            dg.DiffusionGraph(missing="use", **options).fit(X)
        assert all(note.category is dg.DataWarning and note.filename == __file__ for note in notes)
        return [note.message.for_shell() for note in notes], stopped.value.args[0]

    monkeypatch.setattr("diffgraph_fast.recipes.fitting.trained", stop)
    return notes_and_rows


def ratings(X):
    return families.DISCRETISERS["5_point"](normal_scores(X)) + 1


def with_code(X, code, rng):
    return np.where(rng.random(X.shape) < 0.03, code, X)


def labelled(table, name):
    labels = table.pop(name).map("level {}".format).to_numpy(dtype=str)
    return Table(table.to_numpy(), tuple(table), (), (("where", labels),))


NOTICED = {
    "mild autocorrelation": (lambda X, rng: awkward.in_time(X, rng, 0.5), "--time-series"),
    "alternating rows": (lambda X, rng: awkward.in_time(X, rng, -0.6), "--time-series"),
    "random walks, with a counter": (
        lambda X, rng: np.c_[np.arange(len(X)), X.cumsum(axis=0)],
        "--time-series",
    ),
    "runs with no label": (lambda X, rng: awkward.visits(X, rng, 5).drop(columns="subject"), "--group"),
    "subjects as a node": (awkward.visits, "--group 'subject'"),
    "shuffled subjects": (
        lambda X, rng: awkward.visits(X, rng).sample(frac=1, random_state=0),
        "--group 'subject'",
    ),
    "two labels": (lambda X, rng: labelled(awkward.batches(X, rng, 2), "batch"), "--adjust 'where'"),
    "codes without a name": (lambda X, rng: awkward.batches(X, rng, 9).to_numpy(), "--adjust"),
    "whole percent": (lambda X, rng: (100 * awkward.shares(X, rng, 0.3)).round(), "--compositional"),
    "-99": (lambda X, rng: with_code(ratings(X), -99, rng), "--missing=-99"),
    "9": (lambda X, rng: with_code(ratings(X), 9, rng), "--missing=9"),
    "98 and 99": (lambda X, rng: with_code(with_code(X, 98, rng), 99, rng), "--missing=99"),
    "an odd code": (lambda X, rng: with_code(X, 555, rng), "--missing=555"),
    "repeated ratings": (
        lambda X, rng: ratings(np.tile(X, 2) + rng.standard_normal(np.tile(X, 2).shape))[
            rng.integers(len(X), size=len(X))
        ],
        "repeats",
    ),
    "zeros": (lambda X, rng: X * (rng.random((len(X), 1)) < 0.8), "all zero"),
}


@pytest.mark.parametrize(("rows", "dim"), [(300, 8), (4000, 15)])
@pytest.mark.parametrize("name", NOTICED)
def test_trouble_is_named_with_its_remedy(name, rows, dim, told):
    rng, (spoil, remedy) = np.random.default_rng(rows), NOTICED[name]
    table = spoil(awkward.linear(rows, dim, rng, 0.5)[0], rng)
    (note,), _ = told(table)
    assert remedy in note
    assert told(table, checks=False) == ([], rows)


def test_repeated_rows_are_left_out(told):
    X, picks = families.tree(300, 0)[0], np.random.default_rng(0).integers(300, size=300)
    assert told(X[picks])[1] == len(set(picks))


@pytest.mark.parametrize("family", families.FAMILIES)
def test_clean_tables_get_no_note_however_they_are_sorted(family, told):
    for rows in (100, 1000):
        X = families.FAMILIES[family](rows, seed=rows)[0]
        coarse = ratings(X)
        orders = (X[:, 0].argsort(), (-X[:, 3]).argsort(), X.sum(axis=1).argsort())
        for table in (X, *(X[order] for order in orders), coarse, coarse[np.lexsort(coarse.T[::-1])]):
            assert told(table) == ([], rows)


@pytest.mark.parametrize("kind", families.DISCRETISERS)
@pytest.mark.parametrize("dim", [2, 5, 20])
def test_discrete_rows_may_repeat_and_be_zero(kind, dim, told):
    X = families.DISCRETISERS[kind](normal_scores(dg.datasets.copula(1000, dim, seed=3)[0]))
    notes, rows = told(X)
    assert not notes and rows == 1000


def test_wide_sparse_counts_get_no_note(told):
    for seed in range(3):
        assert told(families.sparse_counts(100, seed, 5000)[0]) == ([], 100)


@pytest.mark.parametrize("name", ["industrials_returns_2019.csv", "bfi.csv", "sachs_observational.csv"])
def test_real_tables_get_no_note(name, data_folder, told):
    table = read_table(data_folder / name, gaps="keep")
    assert told(table) == ([], len(table.values))


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (lambda X: np.corrcoef(X.T).round(2), "correlation"),
        (lambda X: np.cov(X.T * np.arange(1, 21)[:, None]), "covariance"),
        (lambda X: np.where(np.tri(20), np.corrcoef(X.T), np.nan), "correlation"),
        (lambda X: 1 - np.corrcoef(X.T[:4]).round(3), "distance"),
    ],
)
def test_a_matrix_of_pairs_is_refused_by_name(matrix, kind):
    with pytest.raises(ValueError, match=f"a {kind}.* matrix.*needs the rows"):
        dg.DiffusionGraph().fit(matrix(families.tree(100, 0)[0]))


@pytest.mark.parametrize(
    ("items", "total", "kind"),
    [
        (ratings, lambda X: X[:, :6].mean(axis=1).round(1), "mean"),
        (ratings, lambda X: X[:, :5].mean(axis=1).round(), "mean"),
        (ratings, lambda X: ((X[:, 0] + X[:, 2] + 6 - X[:, 4]) / 3).round(2), "mean"),
        (lambda X: 10 * X, lambda X: X[:, 2:5].sum(axis=1).round(), "sum"),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_rounded_total_is_refused(items, total, kind, gaps):
    X = items(dg.datasets.gaussian_pairs(400, 10, rho=0.5, seed=4)[0])
    table = awkward.framed(awkward.scattered(X, np.random.default_rng(0), gaps), total=total(X))
    with pytest.raises(ValueError, match=f"'total' is the {kind} of 'v"):
        dg.DiffusionGraph(missing="use").fit(table)


def test_rows_that_are_named_like_samples_are_not_turned(told):
    X = np.random.default_rng(0).standard_normal((30, 60))
    assert told(pd.DataFrame(X, index=[f"S{k}" for k in range(30)]).add_prefix("gene"))[0] == []
    assert "--transpose" in told(pd.DataFrame(X, index=[f"g{k}" for k in range(30)]).add_prefix("GSM"))[0][0]


@pytest.mark.parametrize(
    ("spread", "scale", "is_noted"), [(0.6, 50, True), (0.02, 50, False), (0.6, 1, False)]
)
def test_counts_that_follow_their_total_are_offered_compositional(told, spread, scale, is_noted):
    rng = np.random.default_rng(0)
    rates = scale * np.exp(0.7 * rng.standard_normal((300, 12)) + spread * rng.standard_normal((300, 1)))
    notes, _ = told(rng.poisson(rates).clip(max=4 if scale == 1 else None))
    assert any("--compositional" in note for note in notes) == is_noted
