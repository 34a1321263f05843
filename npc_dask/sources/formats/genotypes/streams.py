"""A file's decompressed bytes: once from end to end, and afterwards any stretch of them.

A bgzip file is a chain of small gzip blocks. The scan notes where they lie, which serves as an
index would, and better: a .tbi or .csi cannot tell which variant is the millionth.
"""

from __future__ import annotations

import os
import struct
import tempfile
import threading
import zlib
from array import array
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from npc_dask.sources.files.access import open_file
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.support.per_process import PerProcess
from npc_dask.support.scratch import ScratchFile, in_scratch, shared_scratch

STEP_BYTES = 2**20
_BLOCK = struct.Struct("<4s8x2s2xH")
_BLOCK_MARKS = (b"\x1f\x8b\x08\x04", b"BC")
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ\0")
_MOST_THREADS = 4


class _Unblocked(Exception):
    """Bytes that are no bgzip block follow some that are."""


@dataclass
class Stream:
    location: Location
    scratch: str | None
    spool: _Spool = field(default_factory=lambda: _Spool())
    is_compressed: bool = False
    starts: Sequence[int] = ()
    """Where bgzip blocks begin in the decompressed bytes, and where the last ends."""
    offsets: Sequence[int] = ()
    """The same places in the file."""
    lacks_end_mark: bool = False

    def scan(self) -> Generator[bytes, None, None]:
        """All bytes, in steps. `read` works once this has ended."""
        done = 0
        with open_file(self.location) as file:
            head = file.read(_BLOCK.size)
            self.is_compressed = head.startswith(_COMPRESSED)
            if len(head) == _BLOCK.size and _BLOCK.unpack(head)[:2] == _BLOCK_MARKS:
                file.seek(0)
                try:
                    for step in _inflated_ahead(self._batches(file)):
                        done += len(step)
                        yield step
                    return
                except _Unblocked:  # as after cat a.bgz b.gz
                    self.starts = self.offsets = ()
        with open_decompressed(self.location) as file:
            file.seek(done)
            yield from iter(partial(file.read, STEP_BYTES), b"")

    def keep_marks_for(self, edges: np.ndarray) -> None:
        """Forget the blocks at which no read will begin or end."""
        if len(self.starts):
            starts, offsets = np.asarray(self.starts), np.asarray(self.offsets)
            kept = np.unique(np.minimum(_around(starts, edges, edges), len(starts) - 1))
            self.starts, self.offsets = array("q", starts[kept]), array("q", offsets[kept])

    def read(self, start: int, stop: int) -> bytes:
        if len(self.starts):
            first, last = _around(np.asarray(self.starts), start, stop)
            packed = self._bytes(self.offsets[first], self.offsets[last])
            data, skipped = _inflate(list(_blocks(packed))), self.starts[first]
            data = data[start - skipped : stop - skipped]
        elif self.is_compressed:
            data = self.spool.read(self, start, stop)
        else:
            data = self._bytes(start, stop)
        if len(data) != stop - start:
            raise EOFError("it has changed since it was opened")
        return data

    def _bytes(self, start: int, stop: int) -> bytes:
        with open_file(self.location) as file:
            file.seek(start)
            return file.read(stop - start)

    def _batches(self, file: BinaryIO) -> Iterator[list[memoryview]]:
        starts, offsets, rest, size = array("q", [0]), array("q", [0]), b"", 0
        for packed in iter(partial(file.read, STEP_BYTES // 4), b""):
            rest, begun, batch = rest + packed, offsets[-1], []
            for block in _blocks(rest):
                size = int.from_bytes(block[-4:], "little")
                starts.append(starts[-1] + size)
                offsets.append(offsets[-1] + len(block))
                batch.append(block)
                if len(batch) == 16:
                    yield batch
                    batch = []
            yield batch
            rest = rest[offsets[-1] - begun :]
        if rest:
            raise EOFError("it ends inside a compressed block")
        self.starts, self.offsets, self.lacks_end_mark = starts, offsets, size > 0


def _around(starts: np.ndarray, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
    return np.array([np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop)])


def _blocks(packed: bytes) -> Iterator[memoryview]:
    """The whole blocks that the bytes begin with."""
    view, at = memoryview(packed), 0
    while at + _BLOCK.size <= len(packed):
        *marks, size = _BLOCK.unpack_from(packed, at)
        if tuple(marks) != _BLOCK_MARKS:
            raise _Unblocked("a compressed block does not begin like one")
        if at + size >= len(packed):
            return
        yield view[at : at + size + 1]
        at += size + 1


def _inflate(blocks: list[memoryview]) -> bytes:
    return b"".join([zlib.decompress(block, 31, 2**16) for block in blocks])


def _inflated_ahead(batches: Iterator[list[memoryview]]) -> Iterator[bytes]:
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[bytes]] = deque()
        for batch in batches:
            waiting.append(pool.submit(_inflate, batch))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


class _Spool(PerProcess):
    """A stream that can only be read from its start, repacked in steps that stand alone.

    Each process fills its own when it first reads, so workers need share no scratch space.
    """

    def __init__(self) -> None:
        super().__init__()
        self.lock = threading.Lock()
        self.places: list[tuple[int, int]] = []
        """The position and the length of each step."""
        self.file: ScratchFile | None = None

    def read(self, stream: Stream, start: int, stop: int) -> bytes:
        from numcodecs import Zstd

        steps, codec = range(start // STEP_BYTES, -(-stop // STEP_BYTES)), Zstd(1)
        with self.lock:
            if self.file is None:
                self.file = self._filled(stream, codec.encode)
        packed = [np.empty(self.places[at][1], np.uint8) for at in steps]
        for at, step in zip(steps, packed, strict=True):
            self.file.read_into(step, self.places[at][0])
        return b"".join(map(codec.decode, packed))[start % STEP_BYTES :][: stop - start]

    def _filled(self, stream: Stream, encode: Callable[[bytes], bytes]) -> ScratchFile:
        spool, self.places = shared_scratch(stream.location.lifetime, stream.scratch), []
        with open_decompressed(stream.location) as file:
            for step in iter(partial(file.read, STEP_BYTES), b""):
                packed = np.frombuffer(encode(step), np.uint8)
                self.places.append((spool.reserve(len(packed)), len(packed)))
                spool.write(packed, self.places[-1][0])
        return spool


@contextmanager
def scratch_file(content: Sequence[bytes], scratch: str | None) -> Iterator[str]:
    """The path of a file with this content, for a library that reads only files."""
    with ExitStack() as cleanup:
        with in_scratch(scratch) as folder:
            # In a folder of its own, since Windows lets no library open a file that is open here.
            path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=folder)), "records")
            with path.open("wb") as file:
                file.writelines(content)
        yield str(path)
