"""The files of a Zarr store, wherever it lies: their bytes, their state, and a store of them."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar

from fsspec import AbstractFileSystem
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from npc_dask.errors import InputError, PathError
from npc_dask.sources.files.access import open_file
from npc_dask.sources.files.locations import ZARR_MARKS, Location, change_mark, fresh_info
from npc_dask.sources.files.paths import files_below
from npc_dask.support.retries import Refused, persistently

T = TypeVar("T")

_REQUESTS_AT_ONCE = 16


@cache
def requesters(process: int) -> ThreadPoolExecutor:
    """Threads that wait for servers. A forked process needs its own."""
    return ThreadPoolExecutor(_REQUESTS_AT_ONCE, "npc-dask-request")


class StoreFiles:
    """A folder, a prefix at a URL, or, if `zipped`, a zip file in either place."""

    def __init__(self, location: Location, zipped: bool = False) -> None:
        self.location, self.zipped = location, zipped

    def __reduce__(self) -> tuple[object, ...]:
        return StoreFiles, (self.location, self.zipped)

    @property
    def archive(self) -> Location | None:
        return self.location if self.zipped else self.location.archive

    def get(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file's bytes, as a slice would cut them. None if there is no such file."""
        try:
            data = self._ask(key, lambda system, path: system.cat_file(path, start, end))
        except PathError:
            return None
        most = -start if start and start < 0 else None if end is None else end - (start or 0)
        # A web server may ignore the range, and send the whole.
        return data[start:end] if most is not None and len(data) > most else data

    def mark(self, key: str) -> str | None:
        try:
            return change_mark(self._ask(key, fresh_info))
        except PathError:
            return None

    def children(self, prefix: str) -> list[str]:
        def names(system: AbstractFileSystem, path: str) -> list[str]:
            system.invalidate_cache(path)
            return [entry["name"].rpartition("/")[2] for entry in files_below(system, path, 1)]

        try:
            return self._ask(prefix, names, probing=True)
        except (PathError, Refused):
            return []

    def listing(self, prefix: str) -> Iterable[tuple[str, str]] | None:
        """The key below the prefix and the mark of every file. None if the server lists none."""
        if self.location.is_local and not self.zipped:
            return _on_disk((self.location / prefix).path)

        def find(system: AbstractFileSystem, path: str) -> dict[str, str]:
            system.invalidate_cache(path)
            if "http" in system.protocol:
                found = {entry["name"]: entry for entry in files_below(system, path)}
            else:
                found = system.find(path, detail=True)
            return {name[len(path) :].lstrip("/"): change_mark(one) for name, one in found.items()}

        try:
            marks = self._ask(prefix, find, probing=True)
        except (InputError, PathError):
            return None
        # Even the metadata is missing from the listing of a server that gives none.
        return marks.items() if marks.keys() & ZARR_MARKS else None

    @cached_property
    def _root(self) -> tuple[AbstractFileSystem, str]:
        if not self.zipped:
            return self.location.filesystem()
        from fsspec.implementations.zip import ZipFileSystem

        return ZipFileSystem(open_file(self.location)), ""

    def _ask(
        self, key: str, request: Callable[[AbstractFileSystem, str], T], probing: bool = False
    ) -> T:
        system, root = self._root
        path, place = "/".join(filter(None, (root, key.strip("/")))), self.location / key
        return persistently(
            lambda: request(system, path), place.path, place.options, probing=probing
        )


def _on_disk(folder: str, prefix: str = "") -> Iterator[tuple[str, str]]:
    try:
        entries = list(os.scandir(Path(folder, prefix)))
        for entry in entries:
            if entry.is_dir():
                yield from _on_disk(folder, f"{prefix}{entry.name}/")
            elif entry.is_file():
                status = entry.stat()
                mark = change_mark({"size": status.st_size, "mtime": status.st_mtime})
                yield prefix + entry.name, mark
    except OSError as error:
        raise InputError(
            f"Cannot list {error.filename} ({error.strerror}): check it and its permissions."
        ) from None


class RemoteStore(Store):
    """What zarr reads a URL through, so that its requests are retried and worded as all others."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, files: StoreFiles) -> None:
        super().__init__(read_only=True)
        self.files = files

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.files.location == self.files.location

    def __repr__(self) -> str:
        return str(self.files.location)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        elif byte_range is not None:
            span = (-byte_range.suffix,)
        data = await _aside(self.files.get, key, *span)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await _aside(self.files.mark, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        raise ValueError("Inputs are never modified.")

    async def delete(self, key: str) -> None:
        raise ValueError("Inputs are never modified.")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _aside(self.files.children, prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key, _ in await _aside(self.files.listing, prefix) or ():
            yield f"{prefix.rstrip('/')}/{key}".lstrip("/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


async def _aside(function: Callable[..., T], *arguments: object) -> T:
    loop = asyncio.get_running_loop()
    return await loop.run_in_executor(requesters(os.getpid()), function, *arguments)
