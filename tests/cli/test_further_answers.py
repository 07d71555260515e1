import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import awkward
from diffgraph_fast.cli import main
from tests.prepare.test_categories import table_of


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(table, flags, capsys, status=0):
    table.to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "--model=pairwise", *flags.split()]) == status
    return capsys.readouterr()


def test_a_comparison_with_stability_local_values_and_gaps(capsys, monkeypatch):
    monkeypatch.setattr("diffgraph_fast.output.results.write_pictures", lambda *_: [])
    rng = np.random.default_rng(3)
    X, arm = awkward.linear(400, 6, rng, 0.6)[0], np.array(["=drug", "None"])[np.arange(400) % 2]
    X[::2, 1] *= -1
    X[:200, 2] = X[200:, 5] = np.nan
    out, err = run(awkward.framed(X, arm=arm), "--compare ARM --stability 4 --edge-values --out out", capsys)
    assert "1 link differs between arm = =drug (200 rows) and None (200 rows)" in out
    assert "1 pair untested" in err and pd.read_csv("out/untested.csv").to_numpy().tolist() == [["v2", "v5"]]
    (difference,) = pd.read_csv("out/differences.csv").itertuples()
    assert (difference.source, difference.target, difference.kind) == ("v0", "v1", "sign")
    assert difference.weight_a == pytest.approx(-difference.weight_b, abs=0.15)
    with open("out/settings.json") as file:
        assert json.load(file)["compared"] == {"column": "arm", "a": "=drug", "b": "None"}
    edges, values = pd.read_csv("out/edges.csv"), pd.read_csv("out/edge_values.csv", index_col="line")
    assert list(values) == list(edges.source + " -- " + edges.target) and list(values.index) == list(
        range(2, 402)
    )
    assert (values["v2 -- v3"].isna() == (np.arange(400) < 200)).all()
    assert edges.set_index("source").stability["v2"] == 1 and len(pd.read_csv("out/nodes.csv")) == 6


def test_a_comparison_needs_two_values(capsys):
    table = awkward.batches(np.random.default_rng(0).standard_normal((60, 3)), np.random.default_rng(0), 3)
    assert "two values, and 'batch' has 3: '1', '2', '3'" in run(table, "--compare batch", capsys, 1).err


@pytest.mark.parametrize(
    ("spoil", "flags"),
    [
        (
            lambda X, rng: awkward.batches(X, rng).replace({"batch": dict(enumerate("_ABCDE"))}),
            "--adjust batch",
        ),
        (awkward.visits, "--group subject"),
        (
            lambda X, rng: awkward.framed(
                awkward.in_time(X, rng), date=pd.date_range("2021", periods=len(X))
            )[::-1],
            "--time-series",
        ),
        (lambda X, rng: awkward.framed(awkward.shares(X, rng)), "--compositional"),
        (lambda X, rng: awkward.framed(X[:60]).T.add_prefix("S").reset_index(names="gene"), "--transpose"),
    ],
)
def test_a_note_names_the_flag_that_gives_the_truth(spoil, flags, capsys, monkeypatch):
    rng = np.random.default_rng(8)
    table = spoil(awkward.linear(400, 8, rng, 0.7)[0], rng)
    out, err = run(table, flags, capsys)
    pairs = sorted(tuple(line.split()[:2]) for line in out.splitlines()[3:])
    assert pairs == [(f"v{k}", f"v{k + 1}") for k in range(0, 8, 2)] and "pass --" not in err
    # A category's note is from its edges. The others come before training.
    if not (is_node := flags == "--adjust batch"):
        monkeypatch.setattr("diffgraph_fast.recipes.fitting.trained", None)
    assert f"pass {flags.split()[0]}" in run(table, "", capsys, int(not is_node)).err


def test_incomplete_rows_can_be_dropped(capsys):
    X = awkward.linear(100, 4, np.random.default_rng(0), 0.7)[0]
    X[:9, 0] = np.nan
    out, err = run(awkward.framed(X), "--gaps drop", capsys)
    assert "from 91 rows" in out and "left out 9 of 100 rows" in err


def test_categories_and_known_pairs(capsys):
    table = table_of()
    table["shade"] = pd.factorize(table["shade"])[0]
    Path("required.csv").write_text("from,to\nalone,NEXT\n")
    Path("forbidden.txt").write_text("colour\tspread\n")
    flags = "--categorical shade --required required.csv --forbidden forbidden.txt --out out"
    out, err = run(table, flags, capsys)
    assert "read 'colour' as unordered categories" in err and "forbidden link: 'spread' and 'colour'" in err
    edges = pd.read_csv("out/edges.csv").set_index(["source", "target"])
    assert edges.index[edges["required"]].tolist() == [("next", "alone")] and "(required)" in out
    assert sorted(edges.index[edges["categorical"]]) == [("colour", "shade"), ("mean", "colour")]
    assert Path("out/forbidden.csv").read_text() == "source,target\nspread,colour\n"
    Path("required.csv").write_text("alone,next\nalone,nxet\n")
    assert (
        "--required, line 2: no column is named 'nxet'"
        in run(table, "--required required.csv", capsys, 1).err
    )
