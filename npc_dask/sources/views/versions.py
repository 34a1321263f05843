"""A dimension whose slices fill each other's missing values, as ERA5's `expver` does."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.base import Source, with_retries
from npc_dask.sources.decoding import Encoding, unpack
from npc_dask.sources.views.parts import View, arrange
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import dask.array as da

VERSIONS = "expver"
_MOST_VERSIONS, _SPAN_SEEN = 4, 32


def merged(source: Source) -> Source:
    """Without `VERSIONS`: each value is from the first version that has it, as 1 is before 5."""
    axis = source.dims.index(VERSIONS)
    note = f"Merged the versions along {VERSIONS!r}, taking the first that has a value."
    one = replace(
        source,
        shape=(*source.shape[:axis], 1, *source.shape[axis + 1 :]),
        chunks=source.chunks and (*source.chunks[:axis], 1, *source.chunks[axis + 1 :]),
        dtype=np.dtype(np.float64),
        encoding=Encoding(units=source.encoding.units),
        notes=(*source.notes, note),
    )
    return arrange(_Merged(source, axis).shown_in(one), [d for d in source.dims if d != VERSIONS])


def version_warnings(source: Source) -> list[str]:
    """For data with its samples in front, all of which lack many values."""
    for axis, (dim, size) in enumerate(source.sizes.items()):
        if axis and 1 < size <= _MOST_VERSIONS:
            first, last = (_slices_held(source, row, axis) for row in (0, source.shape[0] - 1))
            if len(first) == len(last) == 1 and first != last:
                return [
                    f"The slices along {dim!r} fill each other's missing values, which makes "
                    f"components of its own: rename it {VERSIONS!r} to have them merged, or "
                    "choose one with select=."
                ]
    return []


def _slices_held(source: Source, row: int, axis: int) -> set[int]:
    """Those in which this sample has values, near the middle of the other dimensions."""
    box = [slice(max(n // 2 - _SPAN_SEEN, 0), min(n // 2 + _SPAN_SEEN, n)) for n in source.shape]
    values = with_retries(source.data.read, (slice(row, row + 1), *box[1:]))
    return set(np.nonzero(~np.isnan(unpack(values, source.encoding)))[axis].tolist())


class _Merged(View):
    def __init__(self, source: Source, axis: int) -> None:
        super().__init__(source.data)
        self.axis, self.count, self.encoding = axis, source.shape[axis], source.encoding
        self.workspace = self.count * (self.workspace + 2)

    def inner_box(self, box: Box) -> Box:
        return (*box[: self.axis], slice(0, self.count), *box[self.axis + 1 :])

    def read(self, box: Box) -> np.ndarray:
        return _first_present(self.inner.read(self.inner_box(box)), self.encoding, self.axis)

    def of_dask(self, array: da.Array) -> da.Array:
        whole = array.rechunk({self.axis: -1})
        chunks = (*whole.chunks[: self.axis], (1,), *whole.chunks[self.axis + 1 :])
        meta = np.empty((0,) * array.ndim)
        return whole.map_blocks(_first_present, self.encoding, self.axis, chunks=chunks, meta=meta)


def _first_present(stored: np.ndarray, encoding: Encoding, axis: int) -> np.ndarray:
    values = unpack(stored, encoding)
    return np.take_along_axis(values, np.isnan(values).argmin(axis, keepdims=True), axis)
