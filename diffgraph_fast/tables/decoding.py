"""Turn the bytes of a text file into text."""

import codecs
import re

from diffgraph_fast.tables.messages import TableError, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
SAMPLE_BYTES = 65536
CONTROL_CODE = re.compile("[\x01-\x08\x0e-\x19]")
NON_ASCII_FIELD = re.compile(rb"[\x80-\xff][^,;\t\r\n]*")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise TableError(f"--encoding {quoted(encoding)} is unknown: try utf-8, cp1252 or cp932") from None
    except UnicodeError as error:
        if encoding:
            place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
            raise TableError(f"the file is not valid {encoding}{place}: set --encoding") from None
        text = _decode_with_code_page(data)
        notes.append("read bytes that are not UTF-8 as Windows-1252 (if names look wrong, set --encoding)")
    # Fixed-width exports pad text with NULs; binary files have other control codes too.
    if "\0" in text and CONTROL_CODE.search(text):
        raise TableError("the file is binary, in a format that is not read: save the table as CSV")
    # Joined files carry a mark at each seam, and DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")


def _decode_with_code_page(data: bytes) -> str:
    """Code pages agree on digits and delimiters, so a wrong guess garbles names, not values."""
    # Field by field, since an edit in another program leaves a file partly UTF-8.
    return NON_ASCII_FIELD.sub(_recode_field, data).decode()


def _recode_field(match: re.Match[bytes]) -> bytes:
    try:
        return match[0].decode().encode()
    except UnicodeDecodeError:
        return match[0].decode("cp1252", errors="replace").encode()


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, one byte of every digit and delimiter is zero.
    sample = data[:SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) / 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
