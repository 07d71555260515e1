import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import diffgraph_fast as dg
from diffgraph_fast.cli import main
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.prepare.unusual import rows_apart, spikes

X = dg.datasets.gaussian_pairs(800, 10, seed=5)[0]
ROWS = np.arange(7, 800, 57)


def notes_on(values):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        dg.DiffusionGraph("pairwise", random_state=0).fit(values)
    return [str(note.message) for note in notes if "disappear" in str(note.message)]


def in_wrong_unit(values, factor):
    return np.where(np.isin(np.arange(len(values)), ROWS)[:, None], values * factor, values)


def filled(values, value):
    gaps = (np.random.default_rng(0).random((len(values), 1)) < 0.2) & (np.arange(values.shape[1]) < 6)
    return np.where(gaps, value, values)


SPOILED = {
    "too large": in_wrong_unit(X, 1000),
    "too small": in_wrong_unit(X + 9, 1e-3),
    "means": filled(X, X.mean(axis=0)),
    "zeros": filled(np.column_stack([X + 9, np.arange(800) % 7 == 0]), 0),
}


@pytest.mark.parametrize("name", SPOILED)
def test_following_the_note_gives_the_true_graph(name, tmp_path, capsys):
    pd.DataFrame(SPOILED[name]).add_prefix("v ").to_csv(path := tmp_path / "table.csv", index=False)
    assert main(["fit", str(path)]) == 0
    out, err = capsys.readouterr()
    (note,) = (line for line in err.splitlines() if "disappear" in line)
    flags = shlex.split(note[note.index("--") :])
    if name.startswith("too"):
        assert flags == ["--exclude-rows", ",".join(map(str, ROWS + 2))]
    assert not out.startswith("5 edges") and "'v 0' with 'v 1'" not in note
    assert main(["fit", str(path), *flags]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("5 edges") and "disappear" not in err


def test_rows_keep_their_positions_when_others_are_dropped():
    values = np.vstack([np.zeros((30, 10)), SPOILED["too large"]])
    (note,) = notes_on(values)
    assert str((ROWS + 30).tolist()) in note


@pytest.mark.parametrize("kind", ["clean", "heavy tails", "counts", "floor", "pixels"])
def test_sound_tables_get_no_note(kind):
    rng = np.random.default_rng(1)
    values = {
        "clean": X,
        "heavy tails": X / np.sqrt(rng.chisquare(2, (800, 1))),
        "counts": rng.poisson(np.exp(1.3 * X - 1.5 + 0.5 * rng.standard_normal((800, 1)))),
        "floor": X.clip(min=0),
        "pixels": load_digits().data,
    }[kind]
    assert not notes_on(values)


@pytest.mark.parametrize("freedom", [1, 3, 30])
def test_a_smooth_tail_seldom_has_rows_apart_and_never_a_spike(freedom):
    rng, found = np.random.default_rng(freedom), 0
    for _ in range(40):
        values = (rng.standard_normal((8, 500)) / np.sqrt(rng.chisquare(freedom, 500))).round(3)
        found += bool(rows_apart(values, normal_scores(values.T).T.astype(np.float32)))
        assert not spikes(values)
    assert found <= 8
