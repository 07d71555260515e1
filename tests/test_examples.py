import os
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DIFFGRAPH_DATA", ROOT / "../shared/data"))


def run_stock_network(folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["stock_network.py", "--data", str(folder)])
    runpy.run_path(str(ROOT / "examples/stock_network.py"), run_name="__main__")


@pytest.mark.skipif(
    not (DATA / "industrials_returns_2019.csv").exists(),
    reason=f"the stock data are not in {DATA}: set DIFFGRAPH_DATA",
)
def test_the_strongest_stock_pairs_are_competitors(monkeypatch, capsys):
    run_stock_network(DATA, monkeypatch)
    out = capsys.readouterr().out
    hits = out.count("(competitors)")
    assert hits >= 6
    assert re.findall(r"(\d+) competitor pairs", out) == ["17", "12"]
    row = re.search(r"diffgraph-fast, 15 strongest(.*)", out)[1].split()
    assert list(map(float, row)) == pytest.approx(
        [15, hits / 17, 1 - hits / 15, 1 - hits / (32 - hits)], abs=0.01
    )


def test_absent_stock_data_get_a_message(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="1"):
        run_stock_network(tmp_path, monkeypatch)
    assert "--data" in capsys.readouterr().err


def test_the_demo_of_the_trained_unet(tmp_path, capsys):
    main = runpy.run_path(str(ROOT / "examples/mnist_uncertainty.py"))["main"]
    main(["--digits=4", f"--out={tmp_path / 'picture.png'}"])
    edges, touching = map(
        int, re.match(r"(\d+) edges among 784 pixels, (\d+)", capsys.readouterr().out).groups()
    )
    assert touching > max(100, 0.9 * edges) and (tmp_path / "picture.png").stat().st_size > 10_000
