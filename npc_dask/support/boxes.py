"""Geometry: boxes of an array, and the grids that cut them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

Box = tuple[slice, ...]
"""One slice an axis, each with an explicit start and stop inside the array, and no step."""


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def whole_box(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def overlap(one: Box, other: Box) -> Box:
    """Where they do not meet, some axis has a length of 0 or less."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def grid_shape(shape: Sequence[int], piece: Sequence[int]) -> tuple[int, ...]:
    """How many pieces it takes to cover each axis."""
    return tuple(-(-size // length) for size, length in zip(shape, piece, strict=True))


def within(inner: Box, outer: Box) -> Box:
    """The inner box, measured from the outer one's corner."""
    return tuple(
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(inner, outer, strict=True)
    )


def piece_shape(shape: Sequence[int], limit: float) -> tuple[int, ...]:
    """Even pieces of at most `limit` cells. Trailing axes stay whole, as they lie together."""
    piece, room = [], max(1, int(limit))
    for size in reversed(shape):
        length = -(-size // -(-size // min(size, room)))
        piece.append(length)
        room = room // size if length == size else 1
    return tuple(reversed(piece))


def chunk_starts(chunk: int | Sequence[int], size: int) -> Sequence[int]:
    """Where the chunks of one axis begin. Regular ones take no memory, however many."""
    if isinstance(chunk, int | np.integer):
        return range(0, size, chunk)
    lengths = [length for length in chunk if length]
    if len(set(lengths[:-1])) <= 1 and lengths[-1] <= lengths[0]:
        return range(0, size, lengths[0])
    return tuple(itertools.accumulate(lengths[:-1], initial=0))


def longest_chunk(chunk: int | Sequence[int]) -> int:
    return int(chunk if isinstance(chunk, int | np.integer) else max(chunk))


def cut(box: Box, piece: Sequence[int], *, on_grid: bool = False) -> Iterator[Box]:
    """The box in pieces of this shape, in C order: from its corner, or on the array's own grid."""
    return itertools.product(
        *(
            [
                slice(max(at, part.start), min(at + length, part.stop))
                for at in range(part.start - on_grid * (part.start % length), part.stop, length)
            ]
            for part, length in zip(box, piece, strict=True)
        )
    )
