"""Text files in any common encoding, compressed or not, as lines."""

from __future__ import annotations

import codecs
import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from npc_dask.errors import InputError
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.locations import Location

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
# The UTF-32 marks come first, since the little-endian one begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_decompressed(location: Location) -> Iterator[BinaryIO]:
    with open_file(location) as file:
        head = file.read(6)
        file.seek(0)
        module = next((name for mark, name in _COMPRESSIONS.items() if head.startswith(mark)), None)
        yield importlib.import_module(module).open(file) if module else file


def read_lines(location: Location) -> list[str]:
    """Lines without their endings. The last is empty when the file ends with a line break."""
    with reading(location, "text"), open_decompressed(location) as file:
        return plain_text(file.read(), location, []).rstrip("\x1a").split("\n")


def plain_text(data: bytes, location: Location, notes: list[str]) -> str:
    """Decoded, with line feeds for endings."""
    text = _decoded(data, notes)
    if "\0" in text:
        raise InputError(f"{location} holds binary data, not text: save it as CSV or TSV.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "")


def first_text(location: Location, size: int = 2**16) -> str:
    """The text of a file's first bytes, or none if they are binary."""
    with reading(location, "a data file"), open_decompressed(location) as file:
        data = file.read(size)
    try:
        text = _decoded(data, [])
    except UnicodeDecodeError:
        return ""
    return "" if "\0" in text else text.removeprefix("\ufeff").removeprefix("\xef\xbb\xbf")


def _decoded(data: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte of each digit and separator.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return data.decode(encoding)
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    # Numbers read alike in every code page; at worst a label is misspelled.
    notes.append("The file was read as Windows-1252: if labels look wrong, save it as UTF-8.")
    with suppress(UnicodeDecodeError):
        return data.decode("cp1252")
    return data.decode("latin-1")
