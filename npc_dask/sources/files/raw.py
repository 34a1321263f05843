"""Arrays whose values lie in a file one after another, as they are or in a deflate stream."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from npc_dask.sources.base import Source, axis_names
from npc_dask.sources.files.access import FileReader, open_file, reading
from npc_dask.sources.files.deflate import Inflater
from npc_dask.sources.files.locations import Location
from npc_dask.support.boxes import Box
from npc_dask.support.file_arrays import read_box, strides_of

_STREAM_BYTES = 2**20


@dataclass
class RawReader(FileReader):
    location: Location
    kind: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False
    strides: tuple[int, ...] | None = None
    """In bytes, for an array in C order that has other data between its rows."""

    workspace = 0.25

    @property
    def end(self) -> int:
        """The position after its last value."""
        strides = self.strides or strides_of(self.shape, self.dtype)
        last = sum((length - 1) * step for length, step in zip(self.shape, strides, strict=True))
        return 0 if 0 in self.shape else self.offset + last + self.dtype.itemsize

    def open(self) -> BinaryIO | Inflater:
        return open_file(self.location)

    def read(self, box: Box) -> np.ndarray:
        shape, box = (self.shape[::-1], box[::-1]) if self.fortran_order else (self.shape, box)
        strides = self.strides or strides_of(shape, self.dtype)
        with reading(self.location, self.kind), self.open() as file:
            values = read_box(
                lambda out, at: read_into(out, file, at), box, self.dtype, self.offset, strides
            )
        return values.T if self.fortran_order else values

    def source(self, dims: tuple[str, ...] = ()) -> Source:
        dims = dims or axis_names(len(self.shape))
        return Source(str(self.location), self, dims, self.shape, self.dtype, self._chunks())

    def _chunks(self) -> tuple[int, ...] | None:
        return None


@dataclass
class InflatingReader(RawReader):
    """Its `offset` counts within the stream, once that is inflated. The rest is for `Inflater`."""

    start: int = 0
    size: int | None = None
    """None where the stream ends with the array."""
    checksum: int | None = None

    workspace = 1.0

    def open(self) -> Inflater:
        return Inflater(self.location, self.start, self.size or self.end, self.checksum)

    def _chunks(self) -> tuple[int, ...] | None:
        """A stream is cheap to read only in its own order: whole slices of its slowest axis."""
        if not self.shape:
            return None
        step = -1 if self.fortran_order else 1
        length, *rest = self.shape[::step]
        slices = _STREAM_BYTES // max(1, math.prod(rest) * self.dtype.itemsize)
        return (max(1, min(length, slices)), *rest)[::step]


def read_into(values: np.ndarray, file: Any, position: int) -> np.ndarray:
    """Fill a contiguous array with the bytes at a position."""
    file.seek(position)
    if file.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
        raise EOFError("it ends before its data does")
    return values
