"""Tell a file's format from its first bytes, since extensions are often wrong, and unpack it if need be."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from diffgraph_fast.tables.limits import MAX_BYTES, check_bytes
from diffgraph_fast.tables.messages import TableError, listed, one_line, quoted

SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    # PAR1 is also a gene, and so may start a header; in parquet a control byte follows it.
    "parquet": rb"PAR1[^\t\r\n -\xff]",
    "npy": rb"\x93NUMPY",
    "SPSS": rb"\$FL[23]@",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "h5ad": rb"\x89HDF",
    # An editor may have added a byte-order mark, or saved it as UTF-16.
    "Matrix Market": rb"[\s\0\xbb-\xff]*(?i:" + b"\0*".join(bytes([c]) for c in b"%%MatrixMarket") + b")",
}
UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an xls or password-protected workbook: save it as plain xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "zstd, 7z, rar or tar: unpack it first",
    rb"\x80[\x02-\x05]": "a pickle, which can run code: save it as CSV",
    rb"%PDF": "a PDF: save the table as CSV",
    rb"<\?xml|<html|<!DOCTYPE|<!doctype|<table": "HTML or XML: save the table as CSV",
    rb'\{"|\[\{|\[\[|[{\[]\r?\n': "JSON: save the table as CSV",
    rb"RD[XAB][23]\n|X\n\0\0\0": "R's own format (rds or RData): save it with write.csv",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS data set: save it as CSV",
    rb"ARROW1\0|FEA1\0": "Feather or Arrow: save it as parquet or CSV",
    rb"MATLAB \d\.\d MAT": "a MATLAB file: save it as CSV",
    rb"SQLite format 3": "an SQLite database: save the table as CSV",
    rb"CDF[\x01\x02\x05]": "NetCDF: save the table as CSV",
    rb"FCS\d\.\d    ": "flow cytometry data (FCS): save the events as CSV",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture: save the table as CSV",
}
UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
BLOCK_BYTES = 2**22
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError)


def detect_format(path: Path) -> str:
    """One of the `SIGNATURES`, "xlsx" or "text"."""
    if path.exists() and not path.is_file():
        raise TableError("the path is a folder, pipe or device: give a saved file")
    check_bytes(path.stat().st_size, "the file")
    with path.open("rb") as stream:
        start = stream.read(264)
    for signature, problem in UNSUPPORTED.items():
        if re.match(signature, start, re.DOTALL):
            raise TableError(f"the file is {problem}")
    found = next((name for name, signature in SIGNATURES.items() if re.match(signature, start)), "text")
    if found != "zip":
        return found
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except DAMAGE as error:
        raise TableError(
            f"the workbook or zip archive is damaged ({one_line(error)}): save it again"
        ) from error
    if {"content.xml", "xl/workbook.bin", "word/document.xml", "Index/Document.iwa"} & set(names):
        raise TableError("the file is an ods, xlsb, Word or Numbers document: save it as xlsx or CSV")
    return "xlsx" if any(name.endswith("workbook.xml") for name in names) else "zip"


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str]]:
    """The file and its format or, if it is compressed, those of a temporary copy of what it holds."""
    if (packing := detect_format(path)) not in ("zip", *UNPACKERS):
        yield path, packing
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with ExitStack() as stack, copy.open("wb") as target:
            try:
                source = stack.enter_context(
                    _only_member(path, stack) if packing == "zip" else UNPACKERS[packing](path)
                )
                while block := source.read(BLOCK_BYTES):
                    if target.tell() + len(block) > MAX_BYTES:
                        raise TableError(
                            f"the file unpacks to over the limit of {MAX_BYTES:,} bytes: save a part of it"
                        )
                    target.write(block)
            except DAMAGE as error:
                raise TableError(f"the {packing} file cannot be unpacked ({one_line(error)})") from error
        if (inner := detect_format(copy)) in ("zip", *UNPACKERS):
            raise TableError(f"the {packing} file holds a {inner} file: unpack it first")
        yield copy, inner


def _only_member(path: Path, stack: ExitStack) -> Any:
    archive = stack.enter_context(zipfile.ZipFile(path))
    # macOS adds hidden files of its own.
    names = [name for name in archive.namelist() if name.rpartition("/")[2][:1] not in ("", ".")]
    if len(names) != 1:
        raise TableError(
            f"the zip archive holds {len(names)} files ({listed(map(quoted, names))}): unpack the table first"
        )
    return archive.open(names[0])
