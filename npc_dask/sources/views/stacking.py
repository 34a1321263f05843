"""Several dimensions of samples as one, still unread."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from npc_dask.sources.base import Coord, Reader, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.views.parts import Wrapper
from npc_dask.support.boxes import Box, chunk_starts, longest_chunk, shape_of
from npc_dask.support.labels import label_texts, plain_labels

_LARGEST_UNIT = 2**25
"""Bytes that are read at once, so that no chunk is decoded twice."""


def stack(source: Source, labels: dict[str, np.ndarray]) -> Source:
    """Merge the leading dimensions, whose labels these are, in C order. Each then annotates."""
    dims, count = tuple(labels), len(labels)
    name, sizes = ", ".join(dims), source.shape[:count]
    shape = (math.prod(sizes), *source.shape[count:])
    coords = {}
    own = {dim: replace(source.coords.get(dim, Coord((), None)), dims=(dim,)) for dim in dims}
    own = {dim: replace(coord, values=labels[dim]) for dim, coord in own.items()}
    for key, coord in {**source.coords, **own}.items():
        if set(coord.dims) <= set(dims):
            spread = Lazy(partial(_spread, coord, dims, sizes))
            coords[key] = replace(coord, dims=(name,), values=spread)
        elif not set(coord.dims) & set(dims):
            coords[key] = coord
    coords[name] = Coord((name,), Lazy(partial(_combined, [*labels.values()])))
    stacked = replace(source, dims=(name, *source.dims[count:]), shape=shape, coords=coords)
    if isinstance(source.data, Reader):
        reader = _Stacked(source.data, count, source)
        return replace(stacked, data=reader, chunks=reader.chunks)
    import dask.array as da

    # With these chunks, reshaping moves no values between them.
    array = source.data
    steps = _steps([longest_chunk(chunk) for chunk in array.chunks], source, count)
    array = da.reshape(array.rechunk(dict(enumerate(steps))), shape)
    return replace(stacked, data=array, chunks=array.chunks)


class _Stacked(Wrapper):
    def __init__(self, inner: Reader, count: int, source: Source) -> None:
        super().__init__(inner)
        self.sizes, self.dtype = source.shape[:count], source.dtype
        self.workspace += 1
        self.chunks: tuple[int | Sequence[int], ...] | None = None
        if source.chunks is None:
            return
        units = [min(longest_chunk(c), n) for c, n in zip(source.chunks, source.shape, strict=True)]
        steps = _steps(units, source, count)
        axis = next((axis for axis, step in enumerate(steps) if step > 1), count - 1)
        edges = [*chunk_starts(source.chunks[axis], self.sizes[axis]), self.sizes[axis]]
        lengths = (np.diff(edges) * math.prod(self.sizes[axis + 1 :])).tolist()
        self.chunks = (lengths * math.prod(self.sizes[:axis]), *source.chunks[count:])
        shared = math.prod(units[:axis])
        self.overread *= shared
        self.workspace += inner.workspace * (shared - 1)

    def read(self, box: Box) -> np.ndarray:
        values, start = np.empty(shape_of(box), self.dtype), 0
        for rows in _boxes(box[0].start, box[0].stop, self.sizes):
            piece = self.inner.read((*rows, *box[1:]))
            stop = start + math.prod(shape_of(rows))
            values[start:stop].reshape(piece.shape)[...] = piece
            start = stop
        return values

    def touches(self, box: Box) -> Iterable[tuple[Reader, Box]]:
        whole = _boxes(box[0].start, box[0].stop, self.sizes)
        return [(self.inner, (*rows, *box[1:])) for rows in whole]


def _steps(units: list[int], source: Source, count: int) -> list[int]:
    """The shape, over the sample dimensions, of a run of samples that holds whole chunks.

    Where that is too large, the outer dimensions go one at a time, and chunks are read again.
    """
    sample_bytes = math.prod(units[count:]) * source.dtype.itemsize
    for axis in range(count):
        steps = [*[1] * axis, units[axis], *source.shape[axis + 1 : count]]
        if units[axis] > 1 and math.prod(steps) * sample_bytes <= _LARGEST_UNIT:
            break
    return steps


def _boxes(start: int, stop: int, sizes: Sequence[int]) -> Iterator[Box]:
    """The few boxes that hold a run of positions in C order."""
    inner = math.prod(sizes[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        if not offset and stop - start >= inner:
            yield slice(index, stop // inner), *(slice(0, size) for size in sizes[1:])
            start = stop // inner * inner
        else:
            end = min(inner, stop - index * inner)
            yield from ((slice(index, index + 1), *box) for box in _boxes(offset, end, sizes[1:]))
            start = index * inner + end


def _spread(coord: Coord, dims: tuple[str, ...], sizes: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(coord.values).transpose(np.argsort([dims.index(d) for d in coord.dims]))
    lengths = [size if dim in coord.dims else 1 for dim, size in zip(dims, sizes, strict=True)]
    return np.broadcast_to(values.reshape(lengths), sizes).reshape(-1)


def _combined(labels: list[np.ndarray]) -> np.ndarray:
    def joined(outer: Any, inner: Any) -> list[str]:
        return [f"{first}_{second}" for first in outer for second in inner]

    return np.array(reduce(joined, (label_texts(plain_labels(one)) for one in labels)))
