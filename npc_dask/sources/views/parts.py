"""A part of a source, with its axes in another order, still unread."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.base import Coord, Reader, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.views.lazy import with_dask_array
from npc_dask.support.boxes import Box, chunk_starts, longest_chunk

if TYPE_CHECKING:
    import dask.array as da
    from scipy.sparse import sparray


Index = range | np.ndarray
"""Ascending positions along one axis. An array may hold one several times."""

# Where reads have no natural unit, scattered positions this close are read together.
_NEAR = 64


def take(source: Source, indices: Mapping[str, Index]) -> Source:
    """Keep these positions along the named dimensions."""
    if not indices:
        return source
    kept = [_compact(indices.get(dim, range(size))) for dim, size in source.sizes.items()]
    coords = {
        name: replace(coord, values=Lazy(partial(_taken, coord, dict(indices))))
        for name, coord in source.coords.items()
    }
    part = _Part(source, kept)
    shape, geometry = tuple(map(len, kept)), source.geometry.part(indices)
    return part.shown_in(
        replace(source, shape=shape, chunks=part.chunks, coords=coords, geometry=geometry)
    )


def arrange(source: Source, dims: Sequence[str]) -> Source:
    """Put the dimensions in this order. New ones have length 1, as must those left out."""
    if tuple(dims) == source.dims:
        return source
    order = [source.dims.index(dim) if dim in source.dims else None for dim in dims]
    arranged = replace(
        source,
        dims=tuple(dims),
        shape=tuple(1 if axis is None else source.shape[axis] for axis in order),
        chunks=source.chunks and tuple(1 if at is None else source.chunks[at] for at in order),
        coords={name: c for name, c in source.coords.items() if set(c.dims) <= set(dims)},
    )
    return _Arranged(source, order).shown_in(arranged)


def with_axis(source: Source, axis: int, dim: str) -> Source:
    return arrange(source, (*source.dims[:axis], dim, *source.dims[axis:]))


class Wrapper(Reader):
    """A reader that changes only what another one yields."""

    def __init__(self, inner: Reader) -> None:
        self.inner = inner
        self.workspace, self.overread = inner.workspace, inner.overread

    def rests_on(self) -> Iterable[Reader]:
        return [self.inner]

    def touches(self, box: Box) -> Iterable[tuple[Reader, Box]]:
        return [(self.inner, self.inner_box(box))]

    def inner_box(self, box: Box) -> Box:
        return box


class View(Wrapper):
    """A change that is made to a Dask array itself, so that it stays one graph."""

    @abstractmethod
    def of_dask(self, array: da.Array) -> da.Array:
        """The whole of what `read` yields. Checkpoints hold the name of this array."""

    def shown_in(self, source: Source) -> Source:
        """The source, which describes the changed values, with those as its data."""
        if self.inner.dask_array is None:
            return replace(source, data=self)
        return with_dask_array(source, self.of_dask(self.inner.dask_array))


class _Arranged(View):
    def __init__(self, source: Source, order: list[int | None]) -> None:
        super().__init__(source.data)
        self.order, self.ndim = order, len(source.dims)
        self.is_sparse = source.data.is_sparse and order == [1, 0]
        rest = [axis for axis in range(self.ndim) if axis not in order]
        self.axes = [axis for axis in order if axis is not None] + rest
        self.index = tuple([None if at is None else slice(None) for at in order] + [0] * len(rest))
        for axis, chunk in enumerate(source.chunks or ()):
            self.overread *= 1 if axis in order else longest_chunk(chunk)

    def inner_box(self, box: Box) -> Box:
        parts = dict(zip(self.order, box, strict=True))
        return tuple(parts.get(axis, slice(0, 1)) for axis in range(self.ndim))

    def read(self, box: Box) -> np.ndarray:
        return self.inner.read(self.inner_box(box)).transpose(self.axes)[self.index]

    def read_sparse(self, box: Box) -> sparray:
        return self.inner.read_sparse(box[::-1]).T if self.is_sparse else super().read_sparse(box)

    def of_dask(self, array: da.Array) -> da.Array:
        return array.transpose(self.axes)[self.index]


class _Part(View):
    """Reads only the chunks that hold a kept position."""

    def __init__(self, source: Source, kept: list[Index]) -> None:
        super().__init__(source.data)
        self.kept, self.dtype, self.is_sparse = kept, source.dtype, source.data.is_sparse
        units = source.chunks or (_NEAR,) * len(kept)
        self.starts = [chunk_starts(*pair) for pair in zip(units, source.shape, strict=True)]
        lengths = [self._kept_per_chunk(axis, unit) for axis, unit in enumerate(units)]
        self.chunks = source.chunks and tuple(lengths)
        self.overread *= math.prod(
            max(1, longest_chunk(unit) / longest_chunk(length))
            for unit, length, index in zip(units, lengths, kept, strict=True)
            if source.chunks or not isinstance(index, range)
        )
        if not all(isinstance(index, range) for index in kept):
            self.workspace += 2

    def inner_box(self, box: Box) -> Box:
        return tuple(_span(index[part]) for index, part in zip(self.kept, box, strict=True))

    def read(self, box: Box) -> np.ndarray:
        wanted = [_compact(index[part]) for index, part in zip(self.kept, box, strict=True)]
        if all(isinstance(index, range) for index in wanted):
            return self.inner.read(self.inner_box(box))
        values = np.empty([len(index) for index in wanted], self.dtype)
        for runs in itertools.product(*itertools.starmap(self._runs, enumerate(wanted))):
            positions = [index[run] for index, run in zip(wanted, runs, strict=True)]
            block = self.inner.read(tuple(map(_span, positions)))
            for axis, index in enumerate(positions):
                if not isinstance(index, range):
                    block = block.take(index - index[0], axis)
            values[runs] = block
        return values

    def read_sparse(self, box: Box) -> sparray:
        values = self.inner.read_sparse(self.inner_box(box))
        for axis, (kept, part) in enumerate(zip(self.kept, box, strict=True)):
            if not isinstance(index := _compact(kept[part]), range):
                values = values[:, index - index[0]] if axis else values[index - index[0]]
        return values

    def of_dask(self, array: da.Array) -> da.Array:
        for axis, index in enumerate(self.kept):
            along = _span(index) if isinstance(index, range) else index
            array = array[(slice(None),) * axis + (along,)]
        return array

    def _chunks_of(self, axis: int, index: np.ndarray) -> np.ndarray:
        starts = self.starts[axis]
        if isinstance(starts, range):
            return index // starts.step
        return np.searchsorted(starts, index, side="right") - 1

    def _kept_per_chunk(self, axis: int, unit: int | Sequence[int]) -> int | Sequence[int]:
        index, starts = self.kept[axis], self.starts[axis]
        if not isinstance(index, range):
            return np.unique(self._chunks_of(axis, index), return_counts=True)[1].tolist()
        if isinstance(starts, range) and index.start % starts.step == 0:
            return longest_chunk(unit)
        inside = [start for start in starts if index.start < start < index.stop]
        return np.diff([index.start, *inside, index.stop]).tolist()

    def _runs(self, axis: int, index: Index) -> list[slice]:
        """Stretches of the index that skip no whole chunk."""
        if isinstance(index, range):
            return [slice(0, len(index))]
        breaks = np.flatnonzero(np.diff(self._chunks_of(axis, index)) > 1) + 1
        return list(itertools.starmap(slice, itertools.pairwise([0, *breaks, len(index)])))


def _taken(coord: Coord, indices: Mapping[str, Index]) -> np.ndarray:
    values = np.asarray(coord.values)
    for axis, dim in enumerate(coord.dims):
        values = values.take(indices[dim], axis) if dim in indices else values
    return values


def _compact(index: Index) -> Index:
    """A range where the positions are consecutive, an array where they are not."""
    is_full = index[-1] - index[0] + 1 == len(index)
    if is_full and (isinstance(index, range) or np.diff(index).all()):
        return range(int(index[0]), int(index[-1]) + 1)
    return np.asarray(index)


def _span(index: Index) -> slice:
    return slice(int(index[0]), int(index[-1]) + 1)
