"""Between readers and Dask arrays, in both directions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.base import InMemory, Reader, Source, Storage, with_retries
from npc_dask.support.boxes import Box, longest_chunk, whole_box

if TYPE_CHECKING:
    import dask.array as da

BLOCK_BYTES = 2**23


class DaskReader(Reader):
    """A Dask array. Its `workspace` is a guess at what the graph holds while it makes a block."""

    dask_array: da.Array
    in_memory, scatters_memory = False, True

    def __init__(self, array: da.Array) -> None:
        self.dask_array = array
        self._name = InMemory(np.array([array.name]))  # all that is known of what lies beneath

    def read(self, box: Box) -> np.ndarray:
        return self.dask_array[box].compute()

    def rests_on(self) -> Iterable[Storage]:
        return [self._name]


def with_dask_array(source: Source, array: da.Array) -> Source:
    return replace(source, data=DaskReader(array), chunks=array.chunks)


def as_dask(source: Source, block_bytes: int = BLOCK_BYTES) -> Source:
    """The same values in blocks of whole chunks. Those in memory go into the graph itself."""
    import dask.array as da

    reader = source.data
    if reader.dask_array is not None:
        return source
    stored = source.chunks or (source.shape[0], *[1] * (len(source.shape) - 1))
    previous = tuple(
        min(longest_chunk(c), size) for c, size in zip(stored, source.shape, strict=True)
    )
    limit = max(block_bytes, math.prod(previous) * source.dtype.itemsize)
    chunks = da.core.normalize_chunks("auto", source.shape, limit, source.dtype, previous)
    sliceable = _Sliceable(reader, source.shape, source.dtype)
    values = sliceable[whole_box(source.shape)] if reader.in_memory else sliceable
    meta = np.empty((0,) * len(source.shape), source.dtype)
    array = da.from_array(values, chunks, name=False, fancy=False, asarray=True, meta=meta)
    return with_dask_array(source, array)


@dataclass(frozen=True)
class _Sliceable:
    reader: Reader
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Box) -> np.ndarray:
        return read_index(self.reader, self.shape, index)


def read_index(
    reader: Reader, shape: tuple[int, ...], index: tuple[slice | int, ...]
) -> np.ndarray:
    """Dask folds later slices into the one that reads, so it may hold steps and single places."""
    wanted = [range(size)[part] for size, part in zip(shape, index, strict=True)]
    spans = [one if isinstance(one, range) else range(one, one + 1) for one in wanted]
    box = tuple(slice(span[0], span[-1] + 1) if span else slice(0, 0) for span in spans)
    steps = (slice(None, None, one.step) if isinstance(one, range) else 0 for one in wanted)
    return with_retries(reader.read, box)[tuple(steps)]
