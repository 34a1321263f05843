"""The grid of columns and tiles that a pass walks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npc_dask.support.boxes import Box, grid_shape, shape_of


@dataclass(frozen=True)
class Tiling:
    """Features in columns of whole chunks, and each column in tiles.

    A tile is the unit of multiplying and of checkpoints. Most often it is a whole column; a
    column is cut only when all its samples are too much to hold.
    """

    shape: tuple[int, ...]
    starts: tuple[Sequence[int], ...]
    """Where the columns begin along each axis."""
    piece: tuple[int, ...]
    """The shape of a full tile."""

    @cached_property
    def column_shape(self) -> tuple[int, ...]:
        """Of the largest column."""
        return tuple(map(longest_step, self.starts, self.shape))

    @cached_property
    def _pieces(self) -> tuple[int, ...]:
        return grid_shape(self.column_shape, self.piece)

    @property
    def n_columns(self) -> int:
        return math.prod(map(len, self.starts))

    @property
    def tiles_per_column(self) -> int:
        return math.prod(self._pieces)

    @property
    def n_tiles(self) -> int:
        return self.n_columns * self.tiles_per_column

    def column(self, index: int) -> Box:
        place = np.unravel_index(index, [len(starts) for starts in self.starts])
        return tuple(
            slice(starts[at], starts[at + 1] if at + 1 < len(starts) else size)
            for at, starts, size in zip(map(int, place), self.starts, self.shape, strict=True)
        )

    def tile(self, index: int) -> Box | None:
        """None for the tiles that a column at the edge is too small to have."""
        column, piece = divmod(index, self.tiles_per_column)
        place = map(int, np.unravel_index(piece, self._pieces))
        box = tuple(
            slice(part.start + at * length, min(part.start + (at + 1) * length, part.stop))
            for part, at, length in zip(self.column(column), place, self.piece, strict=True)
        )
        return box if min(shape_of(box)) > 0 else None

    def tiles(self, indices: range) -> list[Box]:
        return [box for box in map(self.tile, indices) if box is not None]

    def by_column(self, indices: range) -> Iterator[tuple[int, range]]:
        """Split a stretch of tiles where it passes from one column to the next."""
        count = self.tiles_per_column
        if indices.step > 1:
            yield from ((tile // count, range(tile, tile + 1)) for tile in indices)
            return
        for column in range(indices.start // count, -(-indices.stop // count)):
            first, last = column * count, (column + 1) * count
            yield column, range(max(indices.start, first), min(indices.stop, last))

    def tile_lengths(self) -> tuple[tuple[int, ...], ...]:
        """The tiles as the chunks of a Dask array."""
        return tuple(
            tuple(
                min(length, stop - at)
                for start, stop in itertools.pairwise([*starts, size])
                for at in range(start, stop, length)
            )
            for starts, size, length in zip(self.starts, self.shape, self.piece, strict=True)
        )


def longest_step(starts: Sequence[int], size: int) -> int:
    if isinstance(starts, range):
        return min(starts.step, size)
    return int(np.diff([*starts, size]).max())
