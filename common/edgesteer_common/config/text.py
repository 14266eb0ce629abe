"""Decode text files as editors and spreadsheets save them."""

import codecs
from itertools import islice
from pathlib import Path

from edgesteer_common.errors import UserError

_CHUNK_BYTES = 2**16
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with `\\n` line ends, or a `UserError` that says why it cannot be read."""
    try:
        with path.open("rb") as file:
            data = b"".join(islice(iter(lambda: file.read(_CHUNK_BYTES), b""), max_bytes // _CHUNK_BYTES + 1))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"{path}: cannot read the file: {cause}. Check the path and its permissions.") from None
    if len(data) > max_bytes:
        raise UserError(f"{path}: the file is over the limit of {max_bytes / 2**20:g} MiB. Split or shorten it.")
    return decode_text(data, str(path))


def decode_text(data: bytes, source: str) -> str:
    """Decode by the byte-order mark; without one, as UTF-16 if it looks so, else UTF-8, else Windows-1252."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and _is_mostly_utf8(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise UserError(
                    f"{source}: line {line}: the byte {data[error.start]:#x} is not UTF-8, as the rest of the file is. "
                    "Type that character again."
                ) from None
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise UserError(f"{source}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:512]
    if b"\0" in head:
        return ("utf-16-le",) if head[1::2].count(0) > head[::2].count(0) else ("utf-16-be",)
    return ("utf-8", "cp1252")


def _is_mostly_utf8(data: bytes) -> bool:
    """Text in Windows-1252 forms a valid UTF-8 sequence only by rare accident."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken
