"""The one stored format: a safetensors file with a kind, a version and a checksum in its header."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .atomic import atomic_path
from .trouble import InputError, Terms

PathLike = str | os.PathLike[str]
# The version that each kind is written in. Every earlier one is read too.
VERSIONS = {
    "model": 2,
    "statistics": 3,
    "level checkpoint": 3,
    "training checkpoint": 1,
    "model checkpoint": 1,
    "streams": 1,
    "graph": 1,
}
_HEADER_KEY = "diffgraph_fast"


def digest(tensors: Mapping[str, Tensor], details: Any = None) -> str:
    """SHA-256 of the tensors' names, types, shapes and bytes, and of JSON `details`."""
    state = hashlib.sha256(json.dumps(details, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        state.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            state.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return state.hexdigest()


def write(path: PathLike, kind: str, tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> None:
    arrays = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {"kind": kind, "version": VERSIONS[kind], "details": details, "sha256": digest(arrays, details)}
    with atomic_path(path) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode
        try:
            save_file(arrays, temporary, metadata={_HEADER_KEY: json.dumps(header)})
        except SafetensorError as error:
            if not (code := re.search(r"(?:os error|code:) (\d+)", str(error))):
                raise
            raise OSError(int(code[1]), os.strerror(int(code[1])), str(temporary)) from error
        temporary.chmod(mode)  # safetensors makes its files private, whatever the umask


def read(path: PathLike, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file at {path}")
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {}).get(_HEADER_KEY, "{}"))
            # Cloned so that the result does not depend on a memory map of the file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a safetensors file ({error})") from error
    if not isinstance(header, dict) or not {"kind", "version", "details", "sha256"} <= header.keys():
        raise ValueError(f"{path} was not written by diffgraph_fast")
    if header["kind"] != kind:
        raise ValueError(f"{path} holds {header['kind']} data, not {kind} data")
    if header["version"] not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to version "
            f"{VERSIONS[kind]}: upgrade diffgraph-fast"
        )
    if header["sha256"] != digest(tensors, header["details"]):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    return tensors, header["details"]


def read_checkpoint(
    path: Path, kind: str, identity: Mapping[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read a checkpoint file, which must have been written with this `identity` among its details."""
    try:
        tensors, details = read(path, kind)
    except ValueError as error:
        raise ValueError(f"{error}; delete that checkpoint file to compute its part again") from error
    for name, value in identity.items():
        if details.get(name) != value:
            raise foreign_checkpoint(path, name)
    return tensors, details


def foreign_checkpoint(path: Path, difference: str) -> ValueError:
    return InputError(
        f"the checkpoint {path} is from a run that differs in its {difference}",
        Terms(
            "use another folder, or delete this one", "give --checkpoint another folder, or delete this one"
        ),
    )
