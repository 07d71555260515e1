"""A results folder that gets a whole run or none of it."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Checksums of what the last run wrote, by which the next tells its own files from the user's.
MANIFEST = ".diffgraph-fast.json"
_USUAL_NAMES = {
    "differences.csv",
    "edge.png",
    "edge_values.csv",
    "edges.csv",
    "forbidden.csv",
    "graph.graphml",
    "graph.png",
    "levels.png",
    "model.safetensors",
    "nodes.csv",
    "posterior.png",
    "report.html",
    "samples.png",
    "scores.png",
    "settings.json",
    "stability.csv",
    "stats.safetensors",
    "untested.csv",
}


@contextmanager
def output_folder(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield an empty staging folder, whose files move into `path` if the block ends without an error.

    Earlier results are refused on entry unless `overwrite`. With it, files of the same name are replaced,
    and the earlier run's other files are deleted unless they have been edited since.
    """
    if path == "":
        raise ValueError("--out is empty: give it a folder")
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: give --out a folder")
    created = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        _check_free(folder, _USUAL_NAMES, overwrite)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"cannot write in {folder}: choose another --out")
        _clear_dead_runs(folder)
        with _staging_folder(folder / f".partial-{uuid.uuid4().hex[:8]}") as staging:
            staging.mkdir()
            yield staging
            _publish(staging, folder, overwrite)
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


def _clear_dead_runs(folder: Path) -> None:
    for staging in folder.glob(".partial-????????"):
        # A live run's lock raises TimeoutError, which is an OSError.
        with suppress(OSError):
            # Version 0.1.0 took no lock, so its leftovers are known by what they hold.
            results_only = all(file.name in _USUAL_NAMES or file.name[0] == "." for file in staging.iterdir())
            if results_only or Path(f"{staging}.lock").exists():
                with _staging_folder(staging):
                    pass


def _check_free(folder: Path, names: set[str], overwrite: bool) -> None:
    names = names | _manifest(folder).keys()
    for file in sorted(file for file in folder.iterdir() if file.name in names):
        if file.is_dir():
            raise IsADirectoryError(f"{file} is a folder, where a result would go: choose another --out")
        if not overwrite:
            raise FileExistsError(
                f"{folder} already holds results, such as {file.name}: "
                "pass --overwrite to replace them, or choose another --out"
            )


def _publish(staging: Path, folder: Path, overwrite: bool) -> None:
    new = {file.name: _checksum(file) for file in staging.iterdir()}
    # Checked again because another run may have finished meanwhile.
    _check_free(folder, set(new), overwrite)
    # Old results go first, so that an interruption cannot leave a mixture of two runs.
    old = _manifest(folder)
    for file in list(folder.iterdir()):
        if file.name in old and _checksum(file) == old[file.name]:
            file.unlink()
    (staging / MANIFEST).write_text(json.dumps(new, indent=2, sort_keys=True), encoding="utf-8")
    for name in (MANIFEST, *new):
        (staging / name).replace(folder / name)


def _manifest(folder: Path) -> dict[str, str]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _checksum(file: Path) -> str:
    state = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            state.update(block)
    return state.hexdigest()
