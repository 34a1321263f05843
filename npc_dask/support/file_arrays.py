"""Arrays in C order inside files, box by box. Mapping them would count as memory in use."""

from __future__ import annotations

import math
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from io import RawIOBase
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.support.boxes import Box, shape_of

if TYPE_CHECKING:
    import dask.array as da

ReadInto = Callable[[np.ndarray, int], object]
"""Fills a contiguous array with the bytes at a position."""

_BUFFER_BYTES = 2**20
_MOST_MOVED = 2**30  # macOS refuses 2 GB in one call
_CHEAP_SKIP = 2**14
"""Unwanted bytes that cost less to read through than to skip."""


class SharedFile:
    """An unbuffered file that threads read and write, each at a position of its own."""

    def __init__(self, file: RawIOBase) -> None:
        self.file, self.lock = file, threading.Lock()
        self.close = weakref.finalize(self, file.close)

    def write(self, values: np.ndarray, position: int) -> None:
        self._move(np.ascontiguousarray(values), position, writing=True)

    def read_into(self, values: np.ndarray, position: int) -> None:
        self._move(values, position, writing=False)

    def _move(self, values: np.ndarray, position: int, writing: bool) -> None:
        rest = values.reshape(-1).view(np.uint8).data
        while len(rest):
            moved: int | None
            if hasattr(os, "preadv"):
                move = os.pwritev if writing else os.preadv
                moved = move(self.file.fileno(), [rest[:_MOST_MOVED]], position)
            else:  # Windows, where threads must share one position
                with self.lock:
                    self.file.seek(position)
                    moved = self.file.write(rest) if writing else self.file.readinto(rest)
            if not moved:
                raise OSError("the file ended early")
            rest, position = rest[moved:], position + moved


@dataclass(frozen=True)
class FileArray:
    """It leaves what comes before and after it in the file."""

    file: SharedFile
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def write_rows(self, start: int, rows: np.ndarray) -> None:
        self.file.write(np.ascontiguousarray(rows, self.dtype), self._row_position(start))

    def read_rows(self, start: int, out: np.ndarray) -> None:
        self.file.read_into(out, self._row_position(start))

    def __getitem__(self, box: Box) -> np.ndarray:
        strides = strides_of(self.shape, self.dtype)
        return read_box(self.file.read_into, box, self.dtype, self.offset, strides)

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        strides = strides_of(self.shape, self.dtype)
        corner = self.offset + sum((p.start or 0) * s for p, s in zip(box, strides, strict=True))
        cut = [axis for axis in range(self.ndim) if block.shape[axis] < self.shape[axis]]
        outer = max(cut, default=0)  # from this axis on, values lie together
        for index in np.ndindex(block.shape[:outer]):
            position = corner + sum(at * s for at, s in zip(index, strides, strict=False))
            self.file.write(np.ascontiguousarray(block[index], self.dtype), position)

    def lazy(self, chunks: tuple[int, ...]) -> da.Array:
        import dask.array as da

        # Into its own getter, Dask would fold later slices, which may have steps.
        meta, getter = np.empty((0,) * self.ndim, self.dtype), FileArray.__getitem__
        return da.from_array(self, chunks, name=False, asarray=True, getitem=getter, meta=meta)

    def _row_position(self, row: int) -> int:
        return self.offset + row * math.prod(self.shape[1:]) * self.dtype.itemsize


def strides_of(shape: Sequence[int], dtype: np.dtype) -> tuple[int, ...]:
    return tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def read_box(
    read_into: ReadInto, box: Box, dtype: np.dtype, offset: int, strides: Sequence[int]
) -> np.ndarray:
    values = np.empty(shape_of(box), dtype)
    if values.size:
        first = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        _gather(values, read_into, offset + first, strides)
    return values


def _gather(values: np.ndarray, read_into: ReadInto, position: int, strides: Sequence[int]) -> None:
    """Fill a contiguous array from strided bytes, in few reads and with one small buffer."""
    steps = [(length - 1) * stride for length, stride in zip(values.shape, strides, strict=True)]
    row_span = sum(steps[1:]) + values.itemsize
    if sum(steps) + values.itemsize == values.nbytes:
        read_into(values, position)
    elif strides[0] > _BUFFER_BYTES or strides[0] - row_span > _CHEAP_SKIP:
        for index in range(len(values)):
            _gather(values[index], read_into, position + index * strides[0], strides[1:])
    else:
        batch = _BUFFER_BYTES // strides[0]
        for start in range(0, len(values), batch):
            rows = values[start : start + batch]
            buffer = np.empty((len(rows) - 1) * strides[0] + row_span, np.uint8)
            read_into(buffer, position + start * strides[0])
            rows[...] = np.ndarray(rows.shape, rows.dtype, buffer, strides=strides)
