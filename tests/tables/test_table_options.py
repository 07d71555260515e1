import argparse
import subprocess
import sys

from diffgraph_fast.cli.table_options import add_table_options, table_from_options


def read_with_flags(path, *flags):
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    return table_from_options(path, parser.parse_args(flags))


def test_flags_reach_the_reader(tmp_path):
    path = tmp_path / "prices.txt"
    lines = [
        "id:вес:x, y:z",
        "8:8.000:1:1",
        "4:4.000:3:1",
        "2:2.000:1:1",
        "1:1.000:2:1",
        "1:-9:2:1",
        "5:5:5:5",
    ]
    path.write_text("\n".join(lines), encoding="cp1251")
    flags = "--encoding cp1251 --delimiter : --decimal comma --header-line 1 --footer-rows 1 --missing -9"
    flags += " --gaps drop --returns simple --order newest-first --keep id --exclude z --columns z"
    table = read_with_flags(path, *flags.split(), "--columns", 'вес,"x, y"')
    assert table.names == ("вес", "x, y", "id")
    assert table.values.tolist() == [[1, -0.5, 1], [1, 2, 1], [1, 1 / 3 - 1, 1]]


def test_no_flags(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("a,b\n1,2\n3,5\n4,1\n")
    assert read_with_flags(path).values.tolist() == [[1, 2], [3, 5], [4, 1]]


def test_help_does_not_load_numpy():
    code = "import sys, diffgraph_fast.cli.table_options; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
