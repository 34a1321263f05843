"""A source as a Dask array, for work that is not a pass."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.sources.base import Reader, Source, with_retries
from npc_dask.support.boxes import Box, longest_chunk, whole_box

BLOCK_BYTES = 2**23


def as_dask(source: Source, block_bytes: int = BLOCK_BYTES) -> Source:
    """The same values in blocks of whole chunks. Those in memory go into the graph itself."""
    import dask.array as da

    reader = source.data
    if not isinstance(reader, Reader):
        return source
    stored = source.chunks or (source.shape[0], *[1] * (len(source.shape) - 1))
    previous = tuple(
        min(longest_chunk(c), size) for c, size in zip(stored, source.shape, strict=True)
    )
    limit = max(block_bytes, int(np.prod(previous)) * source.dtype.itemsize)
    chunks = da.core.normalize_chunks("auto", source.shape, limit, source.dtype, previous)
    sliceable = _Sliceable(reader, source.shape, source.dtype)
    values = sliceable[whole_box(source.shape)] if reader.in_memory else sliceable
    meta = np.empty((0,) * len(source.shape), source.dtype)
    array = da.from_array(values, chunks, name=False, fancy=False, asarray=True, meta=meta)
    return replace(source, data=array, chunks=array.chunks)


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
