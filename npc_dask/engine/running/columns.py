"""A column of chunks that was read sample by sample, kept so that it can be read tile by tile."""

from __future__ import annotations

import itertools
import math
import os
import threading
import weakref
from collections.abc import Sequence
from typing import Any, NoReturn, Protocol

import numpy as np

from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import unmasked
from npc_dask.support.boxes import Box, overlap, shape_of, within
from npc_dask.support.scratch import scratch_fault, scratch_folder, unnamed_file


class Column(Protocol):
    def read(self, features: Box) -> np.ndarray:
        """All samples of a tile."""


class Held:
    """Blocks in memory. Their boxes include the sample axis."""

    def __init__(self, n: int, dtype: np.dtype, boxes: Sequence[Box], *blocks: Any) -> None:
        self.n, self.dtype = n, dtype
        self.blocks = [
            (box, checked(one, box, dtype)) for box, one in zip(boxes, blocks, strict=True)
        ]

    def read(self, features: Box) -> np.ndarray:
        wanted = (slice(0, self.n), *features)
        tile = None
        for box, block in self.blocks:
            shared = overlap(box, wanted)
            if shared == wanted:
                return block[within(wanted, box)]
            if min(shape_of(shared)) > 0:
                tile = (
                    np.empty_like(block, self.dtype, shape=shape_of(wanted))
                    if tile is None
                    else tile
                )
                tile[within(shared, wanted)] = block[within(shared, box)]
        assert tile is not None
        return tile


class Stage:
    """A scratch file in which each tile lies in one piece."""

    def __init__(
        self, n: int, column: Box, tiles: list[Box], dtype: np.dtype, scratch: str | None
    ) -> None:
        self.n, self.column, self.dtype = n, column, dtype
        self.folder = scratch_folder(scratch)
        row_bytes = [math.prod(shape_of(tile)) * dtype.itemsize for tile in tiles]
        offsets = itertools.accumulate((n * size for size in row_bytes), initial=0)
        self.places = {
            _corner(tile): (tile, offset, size)
            for tile, offset, size in zip(tiles, offsets, row_bytes, strict=False)
        }
        self.file: Any = unnamed_file(self.folder, buffering=0)
        self.close = weakref.finalize(self, self.file.close)
        self.lock = threading.Lock()
        self.written: set[int] = set()
        """The first row of each block."""

    def __reduce__(self) -> NoReturn:
        raise NpcError(
            "This array was planned for local threads and uses a scratch file: call loadings() "
            "again with the client that is to compute it."
        )

    def write(self, rows: slice, block: np.ndarray) -> None:
        for tile, offset, row_bytes in self.places.values():
            part = np.ascontiguousarray(
                block[(slice(None), *within(tile, self.column))], self.dtype
            )
            self._move(part, offset + rows.start * row_bytes, writing=True)
        self.written.add(rows.start)

    def read(self, features: Box, rows: Sequence[slice] = ()) -> np.ndarray:
        """A tile, or only these rows of it, one after another."""
        _, offset, row_bytes = self.places[_corner(features)]
        parts, at = rows or [slice(0, self.n)], 0
        tile = np.empty((sum(shape_of(tuple(parts))), *shape_of(features)), self.dtype)
        for part in parts:
            count = part.stop - part.start
            self._move(tile[at : at + count], offset + part.start * row_bytes, writing=False)
            at += count
        return tile

    def _move(self, array: np.ndarray, offset: int, writing: bool) -> None:
        rest: Any = array.reshape(-1).view(np.uint8)
        try:
            while len(rest):
                if hasattr(os, "preadv"):
                    moved = (os.pwritev if writing else os.preadv)(
                        self.file.fileno(), [rest], offset
                    )
                else:  # Windows, where threads must share one position
                    with self.lock:
                        self.file.seek(offset)
                        moved = (self.file.write if writing else self.file.readinto)(rest)
                if not moved:
                    raise OSError("the file ended early")
                rest, offset = rest[moved:], offset + moved
        except OSError as error:
            raise scratch_fault(self.folder, error) from None


def checked(block: Any, box: Box, dtype: np.dtype) -> np.ndarray:
    """A block of another shape or type would be broadcast or rounded without a word."""
    values = unmasked(block)
    if values.shape != shape_of(box) or not np.can_cast(values.dtype, dtype):
        raise InputError(
            f"A block of the data is {values.dtype} {values.shape} where its metadata says "
            f"{dtype} {shape_of(box)}: correct the array's chunks and dtype, or stop whatever is "
            "changing the file."
        )
    return values


def _corner(box: Box) -> tuple[int, ...]:
    return tuple(part.start for part in box)
