"""A part of a source, with its axes in another order, still unread."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from npc_dask.sources.base import Reader, Source
from npc_dask.support.boxes import Box, chunk_starts, longest_chunk

Index = range | np.ndarray
"""Ascending positions along one axis."""

# Where reads have no natural unit, scattered positions this close are read together.
_NEAR = 64


def take(source: Source, indices: Mapping[str, Index]) -> Source:
    """Keep these positions along the named dimensions."""
    if not indices:
        return source
    kept = [
        _compact(indices.get(dim, range(size)))
        for dim, size in zip(source.dims, source.shape, strict=True)
    ]
    coords = {
        name: replace(coord, values=_Taken(coord.values, [indices.get(d) for d in coord.dims]))
        for name, coord in source.coords.items()
    }
    source_of_part = replace(source, shape=tuple(map(len, kept)), coords=coords)
    if isinstance(source.data, Reader):
        part = _Part(source.data, kept, source)
        return replace(source_of_part, data=part, chunks=part.chunks)
    array = source.data
    for axis, index in enumerate(kept):
        along = slice(index.start, index.stop) if isinstance(index, range) else index
        array = array[(slice(None),) * axis + (along,)]
    return replace(source_of_part, data=array, chunks=array.chunks)


def arrange(source: Source, dims: Sequence[str]) -> Source:
    """Put the dimensions in this order. Those left out must have length 1, and vanish."""
    order = [source.dims.index(dim) for dim in dims]
    if order == list(range(len(source.dims))):
        return source
    data: Any
    if isinstance(source.data, Reader):
        data = _Arranged(source.data, order, source)
    else:
        data = _transposed(source.data, order)
    return replace(
        source,
        data=data,
        dims=tuple(dims),
        shape=tuple(source.shape[axis] for axis in order),
        chunks=source.chunks and tuple(source.chunks[axis] for axis in order),
        coords={name: c for name, c in source.coords.items() if set(c.dims) <= set(dims)},
    )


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


class _Arranged(Wrapper):
    def __init__(self, inner: Reader, order: list[int], source: Source) -> None:
        super().__init__(inner)
        self.order, self.ndim = order, len(source.dims)
        for axis, chunk in enumerate(source.chunks or ()):
            self.overread *= 1 if axis in order else longest_chunk(chunk)

    def inner_box(self, box: Box) -> Box:
        parts = dict(zip(self.order, box, strict=True))
        return tuple(parts.get(axis, slice(0, 1)) for axis in range(self.ndim))

    def read(self, box: Box) -> np.ndarray:
        return _transposed(self.inner.read(self.inner_box(box)), self.order)


class _Part(Wrapper):
    """Reads only the chunks that hold a kept position."""

    def __init__(self, inner: Reader, kept: list[Index], source: Source) -> None:
        super().__init__(inner)
        self.kept, self.dtype = kept, source.dtype
        units = source.chunks or (_NEAR,) * len(kept)
        self.starts = [chunk_starts(*pair) for pair in zip(units, source.shape, strict=True)]
        lengths = [self._kept_per_chunk(axis, unit) for axis, unit in enumerate(units)]
        self.chunks = source.chunks and tuple(lengths)
        self.overread *= math.prod(
            longest_chunk(unit) / longest_chunk(length)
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


@dataclass(frozen=True)
class _Taken:
    values: Any
    indices: list[Index | None]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = np.asarray(self.values)
        for axis, index in enumerate(self.indices):
            values = values if index is None else values.take(index, axis)
        return values


def _transposed(array: Any, order: list[int]) -> Any:
    rest = [axis for axis in range(array.ndim) if axis not in order]
    return array.transpose(order + rest)[(..., *[0] * len(rest))]


def _compact(index: Index) -> Index:
    """A range where the positions are consecutive, an array where they are not."""
    if index[-1] - index[0] + 1 == len(index):
        return range(int(index[0]), int(index[-1]) + 1)
    return np.asarray(index)


def _span(index: Index) -> slice:
    return slice(int(index[0]), int(index[-1]) + 1)
