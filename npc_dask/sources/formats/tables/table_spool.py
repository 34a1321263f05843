"""Rows of numbers as they are parsed: in memory while they are few, else in an unnamed file."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from npc_dask.sources.base import Reader, Request
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.arrays.objects import ArrayReader
from npc_dask.support.boxes import Box, whole_box
from npc_dask.support.scratch import in_scratch, unnamed_file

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
        self.file: BinaryIO | None = None

    def append(self, rows: np.ndarray) -> None:
        self.n_rows += len(rows)
        data = np.ascontiguousarray(rows, _FLOAT).reshape(-1).view(np.uint8).data
        if self.file is None and len(self.held) + len(data) <= self.room:
            self.held += data
            return
        with in_scratch(self.folder):
            if self.file is None:
                self.file = unnamed_file(self.folder)
                weakref.finalize(self, self.file.close)
                self.file.write(self.held)
                self.held = bytearray()
            self.file.write(data)
            self.file.flush()

    def reader(self) -> Reader:
        if self.file is None:
            return ArrayReader(np.frombuffer(self.held).reshape(self.n_rows, self.width))
        reader = ArrayReader(SpooledArray(self))
        reader.workspace = RawReader.workspace
        return reader


class _FileReader(RawReader):
    def __init__(self, spool: Spool) -> None:
        super().__init__(spool.location, "a table", 0, (spool.n_rows, spool.width), _FLOAT)
        self.spool, self.lock = spool, threading.Lock()

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self.lock:
            yield self.spool.file


class SpooledArray:
    """It passes for an array in memory, since no other process can open its file."""

    def __init__(self, spool: Spool) -> None:
        self.reader = _FileReader(spool)
        self.shape = self.reader.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.reader.read(box)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[whole_box(self.shape)]

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)
