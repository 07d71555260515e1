"""The command loses no file, leaks no row, and says where it is stuck."""

import errno
import io
import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffgraph_fast as dg
from diffgraph_fast.cli import main
from diffgraph_fast.cli.console import tell
from diffgraph_fast.helpers import progress

TABLE = pd.DataFrame(dg.datasets.gaussian_pairs(300, 4)[0], columns=list("abcd"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DIFFGRAPH_DEBUG", raising=False)
    Path("out").mkdir()
    TABLE.to_csv("table.csv", index=False)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("edges.csv", "fit out/edges.csv"),
        ("forbidden.csv", "fit table.csv --forbidden out/forbidden.csv"),
        ("nodes.csv", "fit table.csv --required out/nodes.csv"),
        ("graph.png", "images out/graph.png"),
    ],
)
@pytest.mark.parametrize("flags", ["", "--overwrite"])
def test_an_input_is_never_replaced(name, command, flags, capsys):
    Path("out", name).write_text("a,b")
    assert main(f"{command} --out out {flags}".split()) == 1
    error = capsys.readouterr().err
    assert f"the input out/{name}" in error and "--overwrite" not in error
    assert [file.read_text() for file in Path("out").iterdir()] == ["a,b"]


def report_data():
    page = Path("out/report.html").read_text()
    return page, json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page)[1])


def test_the_report_holds_rows_only_if_asked_to(capsys):
    table = TABLE.assign(who=[f"Person {k}'s" for k in range(300)])
    table.loc[0, ["a", "b"]] = 987654.0, np.nan
    table.to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "--out=out"]) == 0
    page, data = report_data()
    assert "Person" in capsys.readouterr().err and "Person 0" not in page and "987654" not in page
    assert data["dots"] is None
    for counts, strengths in zip(
        *(map(np.array, data["bins"][k]) for k in ("counts", "hundredths")), strict=True
    ):
        assert (
            counts[counts > 0].min() >= 5 and 220 < counts.sum() <= 300 and not strengths[counts == 0].any()
        )
    cuts = [float(label) for *_, labels in data["bins"]["axes"].values() for label in labels]
    assert not np.isclose(TABLE.to_numpy().reshape(-1, 1), cuts, rtol=0, atol=1e-6).any()
    binned = Path("out/edge.png").read_bytes()

    assert main(["fit", "table.csv", "--out=out", "--overwrite", "--dots"]) == 0
    page, data = report_data()
    assert data["dots"]["rows"] == 300 and Path("out/edge.png").read_bytes() != binned
    assert "whole rows" in capsys.readouterr().err and "whole rows" in page


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize(("flag", "limit"), [("--out", 10), ("--out", 2000), ("--checkpoint", 1000)])
def test_running_out_of_room_names_the_users_path(flag, limit, capsys):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        status = main(["fit", "table.csv", flag, "out"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    error = capsys.readouterr().err
    assert (
        status == 1
        and re.fullmatch(r"error: out(/[\w.-]+)?: File too large\n", error)
        and "partial" not in error
    )


def test_a_read_only_checkpoint_folder_is_named(monkeypatch, capsys):
    def refuse(path, *_, **__):  # as the system would, if the tests did not run as root
        raise OSError(errno.EROFS, "Read-only file system", str(path))

    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.setattr(Path, "unlink", refuse)
    assert main(["fit", "table.csv", "--checkpoint", "out"]) == 1
    assert capsys.readouterr().err == "error: out/streams.safetensors: Read-only file system\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_stage_shows_on_a_terminal_without_being_updated(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    with progress.stage(None, "Waiting"):
        for _ in range(400):
            if terminal.getvalue():
                break
            time.sleep(0.05)
        tell("note", "on a line of its own")
    assert re.search(r"Waiting \[00:\d\d\]\r +\rnote: on a line", terminal.getvalue())


def test_a_fit_names_its_stages(capsys):
    dg.DiffusionGraph(progress=True, random_state=0).fit(TABLE)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("Ranking", "Training", "Hessians", "Testing", "Weighing"))
