import json
import re

import numpy as np
import pytest

import diffgraph_fast as dg
from diffgraph_fast.cli import fit, main
from diffgraph_fast.kernels.registry import BACKENDS
from diffgraph_fast.output.folder import MANIFEST, TABLE_RESULTS, output_folder

X = dg.datasets.gaussian_pairs(200, 4)[0]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DIFFGRAPH_DEBUG", raising=False)


def write(**columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt("table.csv", rows, delimiter=",", header=",".join(columns), comments="", encoding="utf-8")


def error_line(arguments, capsys):
    assert main(["fit", *arguments.split()]) == 1
    out, err = capsys.readouterr()
    assert not out
    (line,) = err.splitlines()
    return line


def test_from_a_table_to_a_folder(tmp_path, capsys):
    gappy = np.where(np.arange(200) < 3, np.nan, X[:, 3])
    write(id=np.arange(200), a=X[:, 0], é=X[:, 1], c=X[:, 2], d=gappy, flat=np.ones(200), copy=X[:, 0])
    assert main(["fit", "table.csv", "--out=out", "--seed=7", "--model=pairwise", "--exclude=copy"]) == 0
    out, err = capsys.readouterr()
    folder = tmp_path / "out"
    assert {file.name for file in folder.iterdir()} == {*TABLE_RESULTS, MANIFEST}

    stats = dg.load_stats(folder / "stats.safetensors")
    assert out.startswith(f"2 edges among 5 columns, from 200 rows (backend: {stats.backend}, seed: 7)")
    assert sorted(re.findall(r"^(\w) +(\w) .* positive", out, re.MULTILINE)) == [("a", "é"), ("c", "d")]
    assert all(cause in err for cause in ("'id'", "3 ", "constant, so without edges: 'flat'"))
    assert (folder / "edges.csv").read_bytes().startswith(b"source,target,score")

    settings = json.loads((folder / "settings.json").read_bytes())
    assert settings["format_version"] == 1
    assert settings["columns"] == ["a", "é", "c", "d", "flat"]
    assert settings["reading"] == {"exclude": ["copy"]}
    assert [f"note: {note}" for note in settings["notes"]] == err.splitlines()
    assert dg.DiffusionGraph(**settings["estimator"]).random_state == settings["seed"] == 7
    assert stats.mean.shape[1:] == (5, 5)
    assert tuple(dg.load_model(folder / "model.safetensors").shape) == (5,)


def test_independent_columns_give_no_edges_and_no_files(tmp_path, capsys):
    write(a=X[:, 0], c=X[:, 2])
    assert main(["fit", "table.csv", "--model=pairwise"]) == 0
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("No edges among 2 columns")
    assert [file.name for file in tmp_path.iterdir()] == ["table.csv"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", dg.DiffusionGraph(random_state=0)),
        ("--paper", dg.DiffusionGraph.paper(random_state=0)),
        (
            "--paper --selection auto --fdr 0.1",
            dg.DiffusionGraph.paper(random_state=0, selection="auto", fdr=0.1),
        ),
        (
            "--model mlp --backend reference --device cpu --checkpoint kept --seed 3",
            dg.DiffusionGraph("mlp", backend="reference", device="cpu", checkpoint="kept", random_state=3),
        ),
    ],
)
def test_flags_reach_the_estimator(flags, expected, monkeypatch):
    seen = []

    def record(graph, table):
        seen.append(graph.get_params())
        raise KeyboardInterrupt

    monkeypatch.setattr(dg.DiffusionGraph, "fit", record)
    write(a=X[:, 0], b=X[:, 1])
    main(["fit", "table.csv", *flags.split()])
    assert seen == [expected.get_params() | {"missing": "use"}]


def test_every_backend_can_be_chosen(capsys):
    main(["fit", "--help"])
    assert ",".join(["auto", *BACKENDS]) in capsys.readouterr().out


def test_earlier_results_stop_the_run_before_the_table_is_read(tmp_path, monkeypatch, capsys):
    with output_folder(tmp_path, False) as staging:
        (staging / "edges.csv").touch()
    monkeypatch.setattr(fit, "table_from_options", lambda *_: pytest.fail("the table was read"))
    assert "--overwrite" in error_line("table.csv --out .", capsys)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--seed -1", "--seed"),
        ("--fdr 5", "--fdr"),
        ("--fdr nan", "--fdr"),
        ("--fdr 0.1 --paper", "--selection auto"),
        ("--fdr 0.1 --selection kmeans", "--selection auto"),
        ("--overwrite", "needs --out"),
        ("--out table.csv", "--out"),
        ("--out=", "--out"),
        ("--checkpoint table.csv", "--checkpoint"),
        ("--device gpu", "--device gpu"),
        ("--device cpu --backend cuda", "--backend"),
        ("--columns a,nope", "nope"),
        ("--adjust nope", "nope"),
        ("--adjust a --group 1", "twice"),
        ("--edge-values", "needs --out"),
        ("--stability 0", "--stability"),
        ("--stability 5 --paper", "--selection auto"),
    ],
)
def test_a_bad_flag_is_named(flags, cause, capsys):
    write(a=X[:, 0], b=X[:, 1])
    assert cause in error_line(f"table.csv {flags}", capsys)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"a": X[:, 0], "b": 2 * X[:, 0]}, r"'a' and 'b' are duplicates.*--exclude"),
        ({"a": X[:, 0], "b": X[:, 1], "c": X[:, 0] + X[:, 1]}, r"'c' is collinear.*--exclude"),
        ({"a": X[:5, 0], "b": X[:5, 1]}, r"the table has too few complete rows \(5\)"),
        ({"a": np.ones(20), "b": np.zeros(20)}, "every column is constant"),
    ],
)
def test_an_unusable_table_is_explained_and_leaves_no_folder(columns, cause, tmp_path, capsys):
    write(**columns)
    assert re.search(cause, error_line("table.csv --out out", capsys))
    assert not (tmp_path / "out").exists()


def test_a_missing_file_is_named(capsys):
    assert "absent.csv" in error_line("absent.csv", capsys)
