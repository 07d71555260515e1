"""A results folder that gets a whole run or none of it."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..helpers.atomic import reported_as

# Checksums of what the last run wrote, by which the next tells its own files from the user's.
MANIFEST = ".diffgraph-fast.json"
RESULTS = frozenset({"edges.csv", "graph.png", "stats.safetensors"})
TABLE_RESULTS = RESULTS | {
    *("nodes.csv", "graph.graphml", "settings.json", "model.safetensors"),
    *("report.html", "scores.png", "levels.png", "edge.png"),
}


@contextmanager
def output_folder(
    path: str | os.PathLike[str],
    overwrite: bool,
    expected: Collection[str] = ("edges.csv",),
    inputs: Collection[str | os.PathLike[str]] = (),
) -> Iterator[Path]:
    """Yield an empty staging folder, whose files move into `path` if the block ends without an error.

    Earlier results are refused unless `overwrite`, which deletes them. The run's `inputs`, and files that
    are not as a run left them, are never replaced or deleted. If one has a name that the run is `expected`
    to write, that is an error on entry.
    """
    if path == "":
        raise ValueError("--out is empty: give it a folder")
    folder, read = Path(path), [Path(each) for each in inputs if os.path.exists(each)]
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: give --out a folder")
    created = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        _replaceable(folder, expected, overwrite, read)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"cannot write in {folder}: choose another --out")
        _clear_dead_runs(folder, read)
        staging = folder / f".partial-{uuid.uuid4().hex[:8]}"
        with reported_as(folder, staging), _staging_folder(staging):
            staging.mkdir()
            yield staging
            _publish(staging, folder, overwrite, read)
    except BaseException:
        with suppress(OSError):
            for parent in created:
                parent.rmdir()
        raise


@contextmanager
def _staging_folder(staging: Path) -> Iterator[Path]:
    """Own `staging` through a lock, which the system frees however a run ends, and then delete both."""
    from filelock import FileLock

    lock = FileLock(f"{staging}.lock")
    lock.acquire(timeout=0)
    try:
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            os.unlink(lock.lock_file)


def _clear_dead_runs(folder: Path, inputs: list[Path]) -> None:
    for staging in folder.glob(".partial-????????"):
        if any(staging.resolve() in each.resolve().parents for each in inputs):
            continue
        # A live run's lock raises TimeoutError, which is an OSError.
        with suppress(OSError):
            # Version 0.1.0 took no lock, so its leftovers are known by what they hold.
            known = {*TABLE_RESULTS, "samples.png"}
            results_only = all(file.name in known or file.name[0] == "." for file in staging.iterdir())
            if results_only or Path(f"{staging}.lock").exists():
                with _staging_folder(staging):
                    pass


def _replaceable(folder: Path, names: Collection[str], overwrite: bool, inputs: list[Path]) -> list[Path]:
    """The earlier run's files that may go, if a new run's `names` can be written without loss."""
    manifest, earlier = _manifest(folder), []
    for name in sorted(
        {MANIFEST, *names, *(file.name for file in folder.iterdir() if file.name in manifest)}
    ):
        if not os.path.lexists(file := folder / name):
            continue
        is_input = file.exists() and any(map(file.samefile, inputs))
        is_plain = file.is_file() and not file.is_symlink()
        if not is_input and is_plain and (name == MANIFEST or _checksum(file) == manifest.get(name)):
            earlier += [file] * (name != MANIFEST)
        elif name in names or name == MANIFEST:
            if file.is_dir():
                raise IsADirectoryError(f"{file} is a folder, where a result would go: choose another --out")
            if is_input:
                raise FileExistsError(f"a result would replace the input {file}: choose another --out")
            cause = "has changed since it was written" if name in manifest else "is not from an earlier run"
            raise FileExistsError(
                f"{file} {cause}, and a result would replace it: move it away, or choose another --out"
            )
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} already holds results, such as {earlier[0].name}: "
            "pass --overwrite to replace them, or choose another --out"
        )
    return earlier


def _publish(staging: Path, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    new = {file.name: _checksum(file) for file in staging.iterdir()}
    # Written before anything is deleted, in case the disk is full.
    (staging / MANIFEST).write_text(json.dumps(new, indent=2, sort_keys=True), encoding="utf-8")
    # Checked again because another run may have finished meanwhile. Old results go first, so that an
    # interruption cannot leave a mixture of two runs.
    for file in _replaceable(folder, new, overwrite, inputs):
        file.unlink()
    for name in (MANIFEST, *new):
        (staging / name).replace(folder / name)


def _manifest(folder: Path) -> dict[str, str]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, IsADirectoryError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _checksum(file: Path) -> str:
    state = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            state.update(block)
    return state.hexdigest()
