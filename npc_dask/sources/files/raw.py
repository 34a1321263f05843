"""Uncompressed arrays inside files, read box by box. Mapping them would count as memory in use."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from npc_dask.sources.files.access import FileReader, open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.support.boxes import Box, shape_of

_BUFFER_BYTES = 2**20
_CHEAP_GAP = 2**14
"""Unwanted bytes that cost less to read through than to skip."""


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

    def open(self) -> Any:
        return open_file(self.location)

    def read(self, box: Box) -> np.ndarray:
        shape, box = (self.shape[::-1], box[::-1]) if self.fortran_order else (self.shape, box)
        strides = [self.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        strides = list(self.strides or strides)
        first = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        values = np.empty(shape_of(box), self.dtype)
        if values.size:
            with reading(self.location, self.kind), self.open() as file:
                _fill(values, file, self.offset + first, strides)
        return values.T if self.fortran_order else values


def read_into(values: np.ndarray, file: Any, position: int) -> np.ndarray:
    """Fill a contiguous array with the bytes at a position."""
    file.seek(position)
    if file.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
        raise EOFError("it ends before its data does")
    return values


def _fill(values: np.ndarray, file: Any, position: int, strides: list[int]) -> None:
    """Fill a contiguous array from strided bytes, in few reads and with one small buffer."""
    steps = [(length - 1) * stride for length, stride in zip(values.shape, strides, strict=True)]
    row_span = sum(steps[1:]) + values.itemsize
    if sum(steps) + values.itemsize == values.nbytes:
        read_into(values, file, position)
    elif strides[0] > _BUFFER_BYTES or strides[0] - row_span > _CHEAP_GAP:
        for index in range(len(values)):
            _fill(values[index], file, position + index * strides[0], strides[1:])
    else:
        batch = _BUFFER_BYTES // strides[0]
        for start in range(0, len(values), batch):
            rows = values[start : start + batch]
            buffer = np.empty((len(rows) - 1) * strides[0] + row_span, np.uint8)
            read_into(buffer, file, position + start * strides[0])
            rows[...] = np.ndarray(rows.shape, rows.dtype, buffer, strides=strides)
