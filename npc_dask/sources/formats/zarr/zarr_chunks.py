"""Which chunks of a Zarr array are there, and in what state."""

from __future__ import annotations

import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.codecs import ShardingCodec

from npc_dask.errors import InputError
from npc_dask.sources.base import NAME_ONLY, Marks
from npc_dask.sources.formats.zarr.zarr_files import StoreFiles, requesters
from npc_dask.support.boxes import Box, grid_shape
from npc_dask.support.retries import Refused

T = TypeVar("T")
Index = tuple[int, ...]

_MOST_CHUNKS_LISTED = 5_000_000
_MOST_ASKED_TO_COUNT = 5_000
_MOST_ASKED_TO_STAMP = 200_000
"""Where a server lists nothing, each chunk costs a request."""
_MARK_BYTES = 56
_NO_CHUNK = 2**64 - 1


class StoredChunks:
    """The files of one array: its chunks, or its shards of them."""

    def __init__(self, array: zarr.Array, files: StoreFiles) -> None:
        self.array, self.files = array, files
        self.unit = array.shards or array.chunks
        self.grid = grid_shape(array.shape, self.unit)

    def absent(self) -> int | None:
        """A lost shard counts as one, and so does each chunk that a shard's index lacks."""
        found = self._listed() or self._asked(_MOST_ASKED_TO_COUNT)
        if found is None:
            return None
        present = (index for index, _ in found)
        if not self.array.shards:
            return math.prod(self.grid) - sum(1 for _ in present)
        inner = list(self._each(self._absent_within, present))
        return math.prod(self.grid) - len(inner) + sum(inner)

    def marks(self) -> Marks:
        if archive := self.files.archive:
            return archive.marks()
        # A web page's links come without sizes or dates.
        is_web = "http" in self.files.location.filesystem()[0].protocol
        found = (None if is_web else self._listed()) or self._asked(_MOST_ASKED_TO_STAMP)
        if found is None or math.prod(self.grid) > _MOST_CHUNKS_LISTED:
            return lambda box: [f"{self.files.location}/{self.array.path}{NAME_ONLY}"]
        marks = np.full(self.grid, b"absent", f"S{_MARK_BYTES}")
        for index, mark in found:
            text = mark.encode()
            marks[index] = text if len(text) <= _MARK_BYTES else hashlib.sha224(text).hexdigest()

        def of(box: Box | None) -> list[str]:
            part = marks if box is None else marks[cells_of(box, self.unit)]
            return [mark.decode() for mark in part.ravel().tolist()]

        return of

    def _key(self, index: Index) -> str:
        return f"{self.array.path}/{self.array.metadata.encode_chunk_key(index)}".lstrip("/")

    def _listed(self) -> Iterator[tuple[Index, str]] | None:
        is_vast = math.prod(self.grid) > _MOST_CHUNKS_LISTED and not self.files.location.is_local
        listing = None if is_vast else self.files.listing(self.array.path)
        return None if listing is None else self._chunks_among(listing)

    def _chunks_among(self, listing: Iterable[tuple[str, str]]) -> Iterator[tuple[Index, str]]:
        """Strays, and chunks left beyond the edge by a resize, must not stand in for lost ones."""
        encode, numbers = self.array.metadata.encode_chunk_key, re.compile("[0-9]+").findall
        for key, mark in listing:
            index = tuple(map(int, numbers(key)))[: len(self.grid)]
            is_inside = len(index) == len(self.grid) and all(map(int.__lt__, index, self.grid))
            if is_inside and encode(index) == key:
                yield index, mark

    def _asked(self, most: int) -> list[tuple[Index, str]] | None:
        if math.prod(self.grid) > most:
            return None
        indices = list(np.ndindex(self.grid))
        try:
            marks = list(self._each(lambda index: self.files.mark(self._key(index)), indices))
        except Refused:
            return None
        return [(index, mark) for index, mark in zip(indices, marks, strict=True) if mark]

    def _each(self, ask: Callable[[Index], T], indices: Iterable[Index]) -> Iterator[T]:
        run: Callable[..., Iterator[T]] = (
            map if self.files.location.is_local else requesters(os.getpid()).map
        )
        waiting = iter(indices)
        while batch := list(itertools.islice(waiting, 1024)):
            yield from run(ask, batch)

    def _absent_within(self, shard: Index) -> int:
        array = self.array
        codecs = getattr(array.metadata, "codecs", ())
        sharding = next(codec for codec in codecs if isinstance(codec, ShardingCodec)).to_dict()
        layout: Any = sharding["configuration"]
        inner = [whole // step for whole, step in zip(self.unit, array.chunks, strict=True)]
        _, *checksums = layout["index_codecs"]
        length = 16 * math.prod(inner) + 4 * len(checksums)
        span = (0, length) if layout["index_location"] == "start" else (-length,)
        data = self.files.get(self._key(shard), *span) or b""
        if len(data) < length:
            raise InputError(
                f"The shard {self.files.location / self._key(shard)} is truncated: restore it from "
                "a good copy."
            )
        # The mark of no chunk reads the same in either byte order.
        offsets = np.frombuffer(data, "u8", 2 * math.prod(inner))[::2].reshape(inner)
        edges = zip(array.shape, shard, self.unit, strict=True)
        inside = tuple(slice(0, size - place * whole) for size, place, whole in edges)
        return int(np.count_nonzero(offsets[cells_of(inside, array.chunks)] == _NO_CHUNK))


def cells_of(box: Box, unit: tuple[int, ...]) -> Box:
    """The part of a grid of chunks that a box touches."""
    return tuple(
        slice(part.start // step, -(-part.stop // step))
        for part, step in zip(box, unit, strict=True)
    )
