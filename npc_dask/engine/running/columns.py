"""A column of chunks that was read sample by sample, kept so that it can be read tile by tile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError
from npc_dask.sources.base import unmasked
from npc_dask.support.boxes import Box, overlap, shape_of, within
from npc_dask.support.file_arrays import FileArray
from npc_dask.support.scratch import ScratchFile


class Column(Protocol):
    def read(self, features: Box) -> np.ndarray:
        """All samples of a tile."""


class Held:
    """Blocks in memory. Their boxes include the sample axis."""

    def __init__(self, n: int, dtype: np.dtype, boxes: Sequence[Box], *blocks: ArrayLike) -> None:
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
        file, offset = ScratchFile(scratch), 0
        self.folder, self.close = file.folder, file.close
        self.tiles: dict[tuple[int, ...], tuple[Box, FileArray]] = {}
        """By their corners: where each lies in a block of the column, and its values."""
        for tile in tiles:
            array = FileArray(file, (n, *shape_of(tile)), dtype, offset)
            self.tiles[_corner(tile)] = (slice(None), *within(tile, column)), array
            offset += math.prod(array.shape) * dtype.itemsize
        self.written: set[int] = set()
        """The first row of each block."""

    def write(self, rows: slice, block: np.ndarray) -> None:
        for part, array in self.tiles.values():
            array.write_rows(rows.start, block[part])
        self.written.add(rows.start)

    def read(self, features: Box, rows: Sequence[slice] = ()) -> np.ndarray:
        """A tile, or only these rows of it, one after another."""
        _, array = self.tiles[_corner(features)]
        parts, at = rows or [slice(0, self.n)], 0
        tile = np.empty((sum(shape_of(tuple(parts))), *shape_of(features)), self.dtype)
        for part in parts:
            count = part.stop - part.start
            array.read_rows(part.start, tile[at : at + count])
            at += count
        return tile


def checked(block: ArrayLike, box: Box, dtype: np.dtype) -> np.ndarray:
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
