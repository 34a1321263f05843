"""A file behind a server, as libraries want one: it seeks, and its reads outlast faults."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from npc_dask.errors import InputError, NpcError
from npc_dask.sources.files.locations import Location, change_mark
from npc_dask.support.per_process import Recent
from npc_dask.support.retries import persistently

_BLOCK_BYTES = 2**18
_MOST_BYTES_COPIED = 2**31
_COPIES: Recent[_Copy] = Recent(4)


class RemoteFile(io.RawIOBase):
    def __init__(self, location: Location) -> None:
        self._file: IO[bytes] | None = None
        self._failure: NpcError | None = None
        self._location, self._position = location, 0
        self.name = str(location)
        self._system, self._path = location.filesystem()
        self._info = location.info()
        self._size: int = self._info["size"]
        if self._size is None or self._info.get("partial") is False:
            self._size = persistently(self._use_a_copy, location.path, location.options)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("it is too short")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._next(len(view))
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._next(self._size)

    def close(self) -> None:
        """Raise what a read raised: libraries swallow it, or take it for damage."""
        failure, self._failure = self._failure, None
        self._drop()
        super().close()
        if failure:
            raise failure from None

    def _next(self, most: int) -> bytes:
        length, location = min(most, self._size - self._position), self._location
        if self._failure:
            raise self._failure
        if length <= 0:
            return b""
        try:
            data = persistently(lambda: self._fetch(length), location.path, location.options)
        except NpcError as error:
            self._failure = error
            raise
        self._position += length
        return data

    def _fetch(self, length: int) -> bytes:
        try:
            if self._file is None:
                # Told the size, a web server is not asked for it again.
                known = {"size": self._size} if "http" in self._system.protocol else {}
                self._file = self._system.open(self._path, "rb", block_size=_BLOCK_BYTES, **known)
            self._file.seek(self._position)
            data = self._file.read(length)
            if len(data) != length:
                raise ConnectionError(f"{len(data):,} of {length:,} bytes came")
        except Exception as error:
            self._drop()
            if not (isinstance(error, ValueError) and "range requests" in str(error)):
                raise
            self._use_a_copy()
            return self._fetch(length)
        return data

    def _use_a_copy(self) -> int:
        """For a server that sends only whole files."""
        if (self._size or 0) > _MOST_BYTES_COPIED:
            raise InputError(
                f"The server of {self.name} sends only whole files, and this one is over 2 GB: "
                "download it first."
            )
        location, key = self._location, (self._path, change_mark(self._info))
        # The copy must outlive the open file.
        self._copy = _COPIES.get(location.lifetime, key, lambda: _Copy(location))
        self._file = self._copy.path.open("rb")
        return self._file.seek(0, os.SEEK_END)

    def _drop(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(Exception):
                file.close()


class _Copy:
    """A file that goes when it is forgotten, or when the process ends.

    No NamedTemporaryFile: while that is open, Windows lets nobody else open it.
    """

    def __init__(self, location: Location) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="npc-dask-"), "copy")
        weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)
        system, path = location.filesystem()
        system.get_file(path, str(self.path))
