"""Reading at any position of a deflate stream, which itself can only be read from its start."""

from __future__ import annotations

import threading
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from npc_dask.sources.files.access import open_file
from npc_dask.sources.files.locations import Location, file_stamp

_STEP_BYTES = 2**18
_MOST_BOOKMARKS = 256
"""Each holds about 100 kB."""


@dataclass
class _Cursor:
    decompressor: Any
    consumed: int = 0
    produced: int = 0
    checksum: int = 0

    def copy(self) -> _Cursor:
        return replace(self, decompressor=self.decompressor.copy())


class Inflater:
    """A file-like view of one stream. It resumes from bookmarks that earlier reads left, so that
    threads may read it in any order in about the time of two passes."""

    def __init__(self, location: Location, start: int, size: int, checksum: int) -> None:
        self.start, self.size, self.checksum = start, size, checksum
        self.bookmarks, self.lock = _bookmarks(location.path, file_stamp(location), start, checksum)
        self.spacing = _STEP_BYTES * max(1, size // (_STEP_BYTES * _MOST_BOOKMARKS))
        self.cursor = _Cursor(zlib.decompressobj(-zlib.MAX_WBITS))
        self.file = open_file(location)

    def __enter__(self) -> Inflater:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()

    def seek(self, position: int) -> None:
        with self.lock:
            nearest = max((mark for mark in self.bookmarks if mark <= position), default=0)
            if not nearest <= self.cursor.produced <= position:
                self.cursor = self.bookmarks[nearest].copy()
        while self.cursor.produced < position:
            self._inflate(position - self.cursor.produced)

    def readinto(self, buffer: memoryview) -> int:
        filled = 0
        while filled < len(buffer):
            piece = self._inflate(len(buffer) - filled)
            buffer[filled : filled + len(piece)] = piece
            filled += len(piece)
        return filled

    def _inflate(self, limit: int) -> bytes:
        cursor = self.cursor
        self.file.seek(self.start + cursor.consumed)
        packed = self.file.read(_STEP_BYTES // 4)
        limit = min(limit, _STEP_BYTES - cursor.produced % _STEP_BYTES)
        piece = cursor.decompressor.decompress(packed, limit)
        if not piece and (cursor.decompressor.eof or not packed):
            raise EOFError("it ends before its data does")
        cursor.consumed += len(packed) - len(cursor.decompressor.unconsumed_tail)
        cursor.produced += len(piece)
        cursor.checksum = zlib.crc32(piece, cursor.checksum)
        if cursor.produced == self.size and cursor.checksum != self.checksum:
            raise ValueError("its checksum is wrong")
        if cursor.produced % self.spacing == 0:
            with self.lock:
                self.bookmarks.setdefault(cursor.produced, cursor.copy())
        return piece


@lru_cache(maxsize=3)
def _bookmarks(*stream: object) -> tuple[dict[int, _Cursor], threading.Lock]:
    """Kept by the process, since a worker gets a fresh copy of the reader with each task."""
    return {0: _Cursor(zlib.decompressobj(-zlib.MAX_WBITS))}, threading.Lock()
