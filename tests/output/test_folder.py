import subprocess
import sys

import pytest

from diffgraph_fast.output.folder import MANIFEST, output_folder


def write(folder, files, overwrite=False):
    with output_folder(folder, overwrite) as staging:
        for name, text in files.items():
            (staging / name).write_text(text)


def content(folder):
    return {file.name: file.read_text() for file in folder.iterdir() if file.name != MANIFEST}


def test_files_appear_only_at_the_end(tmp_path):
    folder = tmp_path / "new" / "out"
    with output_folder(folder, False) as staging:
        (staging / "edges.csv").write_text("1")
        assert not (folder / "edges.csv").exists()
    assert content(folder) == {"edges.csv": "1"}


def test_earlier_results_are_refused_on_entry(tmp_path):
    write(tmp_path, {"unusual.npy": "1"})
    with pytest.raises(FileExistsError, match=r"unusual\.npy.*--overwrite"), output_folder(tmp_path, False):
        pytest.fail("the work started")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("history", ["none", "edited", "damaged manifest"])
def test_a_file_that_no_run_is_known_to_have_written_is_refused_on_entry(tmp_path, history, overwrite):
    if history != "none":
        write(tmp_path, {"edges.csv": "mine" if history == "damaged manifest" else "1"})
    if history == "damaged manifest":
        (tmp_path / MANIFEST).write_text('{"edges')
    (tmp_path / "edges.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"edges\.csv") as caught, output_folder(tmp_path, overwrite):
        pytest.fail("the work started")
    assert "overwrite" not in str(caught.value).replace(str(tmp_path), "")
    assert content(tmp_path) == {"edges.csv": "mine"}


def test_an_unexpected_result_replaces_no_file_of_the_users(tmp_path):
    (tmp_path / "untested.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"untested\.csv"):
        write(tmp_path, {"edges.csv": "1", "untested.csv": "1"}, overwrite=True)
    assert content(tmp_path) == {"untested.csv": "mine"}


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_earlier_result_that_is_now_an_input_stays(tmp_path, link):
    write(folder := tmp_path / "out", {"edges.csv": "1", "edge_values.csv": "1"})
    for name in ("edges.csv", "edge_values.csv"):
        getattr(tmp_path / name, link)(folder / name)
    with (
        pytest.raises(FileExistsError, match="input"),
        output_folder(folder, True, inputs=[tmp_path / "edges.csv"]),
    ):
        pytest.fail("the work started")
    with output_folder(folder, True, inputs=[tmp_path / "edge_values.csv"]) as staging:
        (staging / "edges.csv").write_text("2")
    assert content(folder) == {"edges.csv": "2", "edge_values.csv": "1"}


def test_a_run_that_finished_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError), output_folder(tmp_path, False) as staging:
        (staging / "edges.csv").write_text("slow")
        write(tmp_path, {"edges.csv": "quick"})
    assert content(tmp_path) == {"edges.csv": "quick"}


def test_overwriting_removes_stale_results_and_nothing_else(tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    write(tmp_path, {"edges.csv": "1", "edge.png": "1", "levels.png": "1"})
    (tmp_path / "levels.png").write_text("edited")
    (tmp_path / "graph.png").write_text("mine")
    write(tmp_path, {"edges.csv": "2"}, overwrite=True)
    expected = {"edges.csv": "2", "data.csv": "mine", "levels.png": "edited", "graph.png": "mine"}
    assert content(tmp_path) == expected


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failure_changes_nothing(tmp_path, failure):
    write(tmp_path, {"edges.csv": "1"})
    for folder in (tmp_path, tmp_path / "new" / "out"):
        with pytest.raises(failure), output_folder(folder, True) as staging:
            (staging / "edges.csv").write_text("2")
            raise failure
        assert content(tmp_path) == {"edges.csv": "1"}


def test_files_and_folders_in_each_others_place_are_refused(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "edges.csv").mkdir()
    with pytest.raises(NotADirectoryError, match="--out"):
        write(tmp_path / "file", {})
    with pytest.raises(IsADirectoryError, match=r"edges\.csv"):
        write(tmp_path, {}, overwrite=True)


def test_a_killed_runs_leftovers_are_cleared_once_it_is_dead(tmp_path):
    program = (
        "import sys; from diffgraph_fast.output.folder import output_folder\n"
        "with output_folder(sys.argv[1], False) as staging:\n"
        "    (staging / 'half.npy').touch(); print(staging.name, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as run:
        staging = tmp_path / run.stdout.readline().strip()
        write(tmp_path, {"edges.csv": "1"})
        assert (staging / "half.npy").exists()
        run.kill()
    write(tmp_path, {"edges.csv": "2"}, overwrite=True)
    assert content(tmp_path) == {"edges.csv": "2"}


def test_leftovers_without_a_lock_are_cleared_only_if_they_hold_results(tmp_path):
    for folder, name in ((".partial-k3_x9q0z", "edges.csv"), (".partial-my_notes", "notes.txt")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / name).touch()
    write(tmp_path, {})
    assert [path.name for path in tmp_path.glob(".partial-*")] == [".partial-my_notes"]
