"""Rows of numbers as they are parsed: in memory while they are few, else in an unnamed file."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from npc_dask.sources.base import Reader, Request
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.arrays.objects import ArrayReader
from npc_dask.support.boxes import whole_box
from npc_dask.support.file_arrays import FileArray
from npc_dask.support.scratch import ScratchFile

_FLOAT = np.dtype(np.float64)
_MOST_HELD = 2**28
_SHARE_OF_BUDGET = 0.1
"""The pass plans with the whole budget, so what is held here must fit in its slack."""


class Spool:
    def __init__(self, width: int, location: Location, request: Request) -> None:
        self.width, self.location, self.n_rows = width, location, 0
        self.folder = request.scratch
        self.room = min(_MOST_HELD, _SHARE_OF_BUDGET * (request.memory or np.inf))
        self.held = bytearray()
        self.file: ScratchFile | None = None

    def append(self, rows: np.ndarray) -> None:
        rows = np.ascontiguousarray(rows, _FLOAT)
        if self.file is None and len(self.held) + rows.nbytes > self.room:
            self.file = ScratchFile(self.folder)
            self.file.write(np.frombuffer(self.held), 0)
            self.held = bytearray()
        if self.file is None:
            self.held += rows.reshape(-1).view(np.uint8).data
        else:
            self.file.write(rows, self.n_rows * self.width * _FLOAT.itemsize)
        self.n_rows += len(rows)

    def reader(self) -> Reader:
        if self.file is None:
            return ArrayReader(np.frombuffer(self.held).reshape(self.n_rows, self.width))
        reader = ArrayReader(SpooledArray(self.file, (self.n_rows, self.width), _FLOAT))
        reader.workspace = RawReader.workspace
        return reader


class SpooledArray(FileArray):
    """It passes for an array in memory, since no other process can open its file."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self[whole_box(self.shape)]

    def __reduce__(self) -> tuple[object, ...]:
        return np.asarray, (np.asarray(self),)
