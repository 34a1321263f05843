"""Several dimensions of samples as one, still unread."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.base import Coord, Reader, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.views.parts import View, arrange
from npc_dask.support.boxes import Box, chunk_starts, longest_chunk, shape_of
from npc_dask.support.labels import label_texts, plain_labels

if TYPE_CHECKING:
    import dask.array as da

_LARGEST_UNIT = 2**25
"""Bytes that are read at once, so that no chunk is decoded twice."""


def stack(source: Source, labels: dict[str, np.ndarray]) -> Source:
    """Merge the leading dimensions, whose labels these are, in C order. Each then annotates."""
    dims, count = tuple(labels), len(labels)
    name, sizes = ", ".join(dims), source.shape[:count]
    shape = (math.prod(sizes), *source.shape[count:])
    coords = {}
    attrs = {key: coord.attrs for key, coord in source.coords.items()}
    own = {dim: Coord((dim,), labels[dim], attrs.get(dim, {})) for dim in dims}
    for key, coord in {**source.coords, **own}.items():
        if set(coord.dims) <= set(dims):
            spread = Lazy(partial(_spread, coord, dims, sizes))
            coords[key] = replace(coord, dims=(name,), values=spread)
        elif not set(coord.dims) & set(dims):
            coords[key] = coord
    coords[name] = Coord((name,), Lazy(partial(_combined, [*labels.values()])))
    stacked = replace(source, dims=(name, *source.dims[count:]), shape=shape, coords=coords)
    view = _Stacked(source, count)
    return view.shown_in(replace(stacked, chunks=view.chunks))


def transposed(source: Source) -> Source:
    """Features × samples, from samples × any dimensions of features."""
    samples, *features = source.dims
    turned = arrange(replace(source, coords={}), [*features, samples])
    if len(features) == 1:
        return turned
    return stack(turned, {dim: np.arange(source.sizes[dim]) for dim in features})


class _Stacked(View):
    def __init__(self, source: Source, count: int) -> None:
        super().__init__(source.data)
        self.sizes, self.dtype = source.shape[:count], source.dtype
        self.workspace += 1
        self.chunks: tuple[int | Sequence[int], ...] | None = None
        if source.chunks is None:
            return
        units = [min(longest_chunk(c), n) for c, n in zip(source.chunks, source.shape, strict=True)]
        self.steps = _steps(units, source, count)
        axis = next((axis for axis, step in enumerate(self.steps) if step > 1), count - 1)
        edges = [*chunk_starts(source.chunks[axis], self.sizes[axis]), self.sizes[axis]]
        lengths = (np.diff(edges) * math.prod(self.sizes[axis + 1 :])).tolist()
        self.chunks = (lengths * math.prod(self.sizes[:axis]), *source.chunks[count:])
        shared = math.prod(units[:axis])
        self.overread *= shared
        self.workspace += self.inner.workspace * (shared - 1)

    def read(self, box: Box) -> np.ndarray:
        boxes = list(_boxes(box[0].start, box[0].stop, self.sizes))
        if len(boxes) == 1:  # most often a view, in the order in which the values lie
            return self.inner.read((*boxes[0], *box[1:])).reshape(shape_of(box))
        values, start = np.empty(shape_of(box), self.dtype), 0
        for rows in boxes:
            piece = self.inner.read((*rows, *box[1:]))
            stop = start + math.prod(shape_of(rows))
            values[start:stop].reshape(piece.shape)[...] = piece
            start = stop
        return values

    def of_dask(self, array: da.Array) -> da.Array:
        # With these chunks, reshaping moves no values between them.
        shape = (math.prod(self.sizes), *array.shape[len(self.sizes) :])
        return array.rechunk(dict(enumerate(self.steps))).reshape(shape)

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
    texts = (np.array(label_texts(plain_labels(one))) for one in labels)
    return reduce(lambda outer, inner: np.strings.add(outer[:, None] + "_", inner).ravel(), texts)
