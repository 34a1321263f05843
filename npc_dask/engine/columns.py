"""A column of chunks that was read sample by sample, kept so that it can be read tile by tile."""

from __future__ import annotations

import itertools
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from npc_dask.engine.boxes import shape_of, within
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Box


class Held:
    """Blocks in memory. Their boxes include the sample axis."""

    def __init__(self, n: int, boxes: Sequence[Box], *blocks: np.ndarray) -> None:
        self.n, self.blocks = n, list(zip(boxes, map(np.asarray, blocks), strict=True))
        for box, block in self.blocks:
            check_shape(block, box)

    def read(self, features: Box) -> np.ndarray:
        wanted = (slice(0, self.n), *features)
        tile = None
        for box, block in self.blocks:
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, wanted, strict=True)
            )
            if shared == wanted:
                return block[within(wanted, box)]
            if min(shape_of(shared)) > 0:
                tile = np.empty_like(block, shape=shape_of(wanted)) if tile is None else tile
                tile[within(shared, wanted)] = block[within(shared, box)]
        assert tile is not None
        return tile


class Stage:
    """A scratch file in which each tile lies in one piece.

    The file has no name, so the system frees it even if the process is killed.
    """

    def __init__(self, n: int, column: Box, tiles: list[Box], dtype: np.dtype, folder: str) -> None:
        self.n, self.column, self.dtype, self.folder = n, column, dtype, folder
        row_bytes = [math.prod(shape_of(tile)) * dtype.itemsize for tile in tiles]
        offsets = itertools.accumulate((n * size for size in row_bytes), initial=0)
        self.places = {
            _corner(tile): (tile, offset, size)
            for tile, offset, size in zip(tiles, offsets, row_bytes, strict=False)
        }
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            self.file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        except OSError as error:
            self._fail(error)
        self.close = weakref.finalize(self, self.file.close)
        self.lock = threading.Lock()

    def __reduce__(self) -> NoReturn:
        raise NpcError(
            "This array was planned for local threads and uses a scratch file: call loadings() "
            "again with the client that is to compute it."
        )

    def write(self, rows: slice, block: np.ndarray) -> None:
        check_shape(block, (rows, *self.column))
        for tile, offset, row_bytes in self.places.values():
            part = np.ascontiguousarray(
                block[(slice(None), *within(tile, self.column))], self.dtype
            )
            self._move(part, offset + rows.start * row_bytes, writing=True)

    def read(self, features: Box) -> np.ndarray:
        tile = np.empty((self.n, *shape_of(features)), self.dtype)
        self._move(tile, self.places[_corner(features)][1], writing=False)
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
            self._fail(error)

    def _fail(self, error: OSError) -> NoReturn:
        raise InputError(
            f"Scratch space in {self.folder} failed ({error.strerror or error}): make room there, "
            "or give scratch (--scratch) another folder."
        ) from None


def check_shape(block: np.ndarray, box: Box) -> None:
    """A block of another shape would broadcast, or shift every value after it, without a word."""
    if block.shape != shape_of(box):
        raise InputError(
            f"A block of the data has shape {block.shape} where its metadata says "
            f"{shape_of(box)}: correct the array's chunks, or stop whatever is changing the file."
        )


def _corner(box: Box) -> tuple[int, ...]:
    return tuple(part.start for part in box)
