"""Reading at any position of a deflate stream, which itself can only be read from its start."""

from __future__ import annotations

import threading
import zlib
from dataclasses import dataclass, replace

from npc_dask.sources.files.access import open_file
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.support.per_process import Recent

_STEP_BYTES = 2**18
_WRAPPED, _BARE = 32 + zlib.MAX_WBITS, -zlib.MAX_WBITS
_MOST_BOOKMARKS = 256
"""Each holds about 100 kB."""
_BOOKMARKS: Recent[tuple[dict[int, _Cursor], threading.Lock]] = Recent(3)


@dataclass
class _Cursor:
    decompressor: zlib._Decompress
    consumed: int = 0
    produced: int = 0
    checksum: int = 0

    def copy(self) -> _Cursor:
        return replace(self, decompressor=self.decompressor.copy())


class Inflater:
    """A file-like view of one stream. It resumes from bookmarks that earlier reads left, so that
    threads may read it in any order in about the time of two passes.

    Without a `checksum` it is a gzip file or a zlib stream, which carry their own.
    """

    def __init__(self, location: Location, start: int, size: int, checksum: int | None) -> None:
        self.start, self.size, self.checksum = start, size, checksum
        self.header = _WRAPPED if checksum is None else _BARE
        self.cursor = _Cursor(zlib.decompressobj(self.header))
        stream = (location.path, file_stamp(location), start, checksum)
        self.bookmarks, self.lock = _BOOKMARKS.get(
            location.lifetime, stream, lambda: ({0: self.cursor.copy()}, threading.Lock())
        )
        self.spacing = _STEP_BYTES * max(1, size // (_STEP_BYTES * _MOST_BOOKMARKS))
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

    def _step(self, limit: int) -> bytes:
        cursor = self.cursor
        if cursor.decompressor.eof and self.checksum is None:
            cursor.decompressor = zlib.decompressobj(self.header)
        stream = cursor.decompressor
        self.file.seek(self.start + cursor.consumed)
        packed, was_over = self.file.read(_STEP_BYTES // 4), stream.eof
        piece = stream.decompress(packed, limit)
        if not piece and (was_over or not packed):
            raise EOFError("it ends before its data does")
        left = stream.unused_data if stream.eof else stream.unconsumed_tail
        cursor.consumed += len(packed) - len(left)
        cursor.produced += len(piece)
        return piece

    def _inflate(self, limit: int) -> bytes:
        cursor = self.cursor
        piece = self._step(min(limit, _STEP_BYTES - cursor.produced % _STEP_BYTES))
        if self.checksum is None:
            while cursor.produced >= self.size and not cursor.decompressor.eof:
                self._step(_STEP_BYTES)  # on to the member's checksum, which zlib compares
        else:
            cursor.checksum = zlib.crc32(piece, cursor.checksum)
            if cursor.produced == self.size and cursor.checksum != self.checksum:
                raise zlib.error("its checksum is wrong")
        if cursor.produced % self.spacing == 0:
            with self.lock:
                self.bookmarks.setdefault(cursor.produced, cursor.copy())
        return piece
