"""From a file's bytes to its text: compression, encodings and line ends."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from typing import IO

from reductions import memory

_CHUNK = 1 << 20
_BYTES_PER_CHARACTER = 16
"""Peak memory of reading over the size of the text, where the lines are short."""
_SAMPLE = 1 << 27
"""After this much text, the rest of a gzip is taken to expand at the same rate."""
_GZIP = b"\x1f\x8b"
_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    # The first begins with the third, so the order matters.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\N{MINUS SIGN}": "-"}
_DOS_END = "\x1a"


class Unreadable(ValueError):
    """What is wrong with a file, and on which line if it is on one."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.line = cause, line


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text with plain line ends. The file may be a pipe.

    Numbers are ASCII in any code page, so a byte that does not decode can be replaced: it is in a
    comment, or it is reported with its line.
    """
    with open(path, "rb") as file:
        _require_room(os.fstat(file.fileno()).st_size)
        raw = b"".join(_chunks(file))
    if raw.startswith(_GZIP):
        raw = _expanded(raw)
    for signature, name in _ARCHIVES.items():
        if raw.startswith(signature):
            raise Unreadable(f"this is a {name} file. Unpack it first, or use gzip")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    text = raw.decode(encoding, errors="replace")
    if "\0" in text[:_CHUNK]:
        cause = "a zero byte, so the file is binary, or is UTF-16 without a byte-order mark"
        raise Unreadable(cause, text.count("\n", 0, text.index("\0")) + 1)
    for spelling, plain in _PLAIN.items():
        text = text.replace(spelling, plain)
    return text.rstrip(_DOS_END)


def _expanded(packed: bytes) -> bytes:
    try:
        # The size that gzip records wraps at 4 GB, so a first pass counts and keeps nothing.
        with io.BytesIO(packed) as source, gzip.open(source) as file:
            for _ in _chunks(file):
                if file.tell() >= _SAMPLE:
                    _require_room(file.tell() * len(packed) // source.tell())
            file.seek(0)
            return file.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Unreadable(f"the gzip file is truncated or damaged ({error})") from None


def _chunks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        _require_room(size)
        yield chunk


def _require_room(size: int) -> None:
    if not memory.fits(_BYTES_PER_CHARACTER * size):
        raise Unreadable(
            f"its text, of about {size / 1e9:,.2f} GB or more, is too much to read in "
            f"{memory.available_bytes() / 1e9:,.1f} GB of memory"
        )
