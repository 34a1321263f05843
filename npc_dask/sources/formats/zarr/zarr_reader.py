"""Opening Zarr stores safely, and reading their arrays fast."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, content_stamp, with_retries
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.sources.formats.zarr.zarr_local import in_event_loop, local_reader
from npc_dask.support.boxes import Box, cut, shape_of, within

_METADATA = {"zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata"}
_MOST_CHUNKS_COUNTED_BY_ZARR = 20_000  # its own count takes quadratic time
_MOST_CHUNKS_LISTED = 2_000_000


def open_node(location: Location) -> zarr.Array | zarr.Group:
    """Open an array or a group to read. Consolidated metadata may be stale, so it comes last."""
    location.must_exist()
    try:
        store = _store_at(location)
        node = zarr.open(store, mode="r", use_consolidated=False)
        if isinstance(node, zarr.Group) and not location.is_local and not _lists_members(node):
            node = zarr.open(store, mode="r")
    except NpcError:
        raise
    except Exception as error:
        raise InputError(
            f"{location} is not a readable Zarr store ({location.scrub(error)}): give the folder "
            "that holds zarr.json, .zarray or .zgroup."
        ) from None
    return node


def refuse_pickles(node: zarr.Array | zarr.Group) -> None:
    """Zarr format 2 can name pickle as a codec, and reading such an array would run its code."""
    if isinstance(node, zarr.Group):
        for _, member in members_of(node):
            refuse_pickles(member)
        return
    metadata = node.metadata.to_dict()
    codecs = json.dumps(
        [metadata.get(k) for k in ("filters", "compressor", "codecs")], default=repr
    )
    if "pickle" in codecs.lower():
        raise InputError(
            f"The Zarr array {node.name!r} is stored with pickle, which can run code and is never "
            "read: write it again with another codec."
        )


def members_of(group: zarr.Group) -> list[tuple[str, zarr.Array | zarr.Group]]:
    """A group's children by name, with no warnings about stray files."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return sorted(group.members(), key=lambda member: member[0])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"The Zarr group holds an array that cannot be opened ({error}): give the path "
                "of the data's own array inside it."
            ) from None


class ZarrReader(Reader):
    """One Zarr array. `location` is the root of its store, where that is known."""

    def __init__(self, array: zarr.Array, location: Location | None = None) -> None:
        refuse_pickles(array)
        # Only a plain local store: a subclass may do things that going by its path would skip.
        if type(array.store) is LocalStore:
            location = Location.of(array.store.root)
        self.location, self.path, self.shape = location, array.path, array.shape
        self.chunks: tuple[int, ...] = array.chunks
        self.scatters_memory = type(array.store) is not LocalStore
        self.in_memory = isinstance(array.store, MemoryStore)
        self._array: zarr.Array | None = array
        self._fast: Callable[[Box], np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A worker opens the store itself: one that cannot see it must not read fill values.
        return {**self.__dict__, "_fast": None, "_array": None if self.location else self._array}

    def __str__(self) -> str:
        return str(self.location / self.path) if self.location else f"the array /{self.path}"

    @property
    def array(self) -> zarr.Array:
        if self._array is None:
            assert self.location is not None
            root = open_node(self.location)
            array = root[self.path] if isinstance(root, zarr.Group) else root
            if not isinstance(array, zarr.Array) or array.shape != self.shape:
                raise InputError(f"{self} is not the same array on every machine: share one copy.")
            refuse_pickles(array)
            self._array = array
        return self._array

    def check(self) -> None:
        _ = self.array

    def read(self, box: Box) -> np.ndarray:
        try:
            return self._read_at_once(box)
        except NpcError:
            raise
        except BaseException as error:
            # A panic in zarrs is no Exception, and has no class that could be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
        return self._read_each_chunk(box)

    def stamp(self, box: Box) -> str:
        if self.in_memory:
            return content_stamp(self.read(box))
        store, location = self.array.store, self.location
        if isinstance(store, ZipStore):
            return file_stamp(store.path)
        if isinstance(store, LocalStore):
            location = Location.of(store.root)
        if location is None:  # a store of the caller's own, of which only the name is known
            return f"{store}/{self.path}"
        cells = list(cut(box, self.array.shards or self.chunks, on_grid=True))
        return file_stamp(*(location / self.path / self._key(part) for part in cells[:64]))

    def absent_chunks(self) -> int | None:
        unit = self.array.shards or self.chunks
        expected = math.prod(-(-size // step) for size, step in zip(self.shape, unit, strict=True))
        if self.location and isinstance(self.array.store, LocalStore):
            walk = os.walk((self.location / self.path).path, followlinks=True)
            return max(0, expected - sum(_is_chunk(name) for *_, names in walk for name in names))
        try:
            if self.location and isinstance(self.array.store, FsspecStore):
                system, path = (self.location / self.path).filesystem()
                names = system.find(path) if expected <= _MOST_CHUNKS_LISTED else []
                # Even the metadata is missing from the listing of a server that gives none.
                if any(Path(name).name in _METADATA for name in names):
                    return max(0, expected - sum(_is_chunk(Path(name).name) for name in names))
            elif self.array.nchunks <= _MOST_CHUNKS_COUNTED_BY_ZARR:
                per_file = math.prod(unit) // math.prod(self.chunks)
                return max(0, expected - self.array.nchunks_initialized // per_file)
        except Exception:  # listing may be forbidden where reading is not
            return None
        return None

    def _read_at_once(self, box: Box) -> np.ndarray:
        if type(self.array.store) is not LocalStore or in_event_loop():
            return np.asarray(self.array[box])
        if self._fast is None:
            self._fast = local_reader(self.array)
        return self._fast(box)

    def _read_each_chunk(self, box: Box) -> np.ndarray:
        """The slow way, which gets past passing faults and finds the chunk behind a lasting one."""
        array = self.array
        passing = OSError if isinstance(array.store, LocalStore | ZipStore) else Exception
        values = np.empty(shape_of(box), array.dtype)
        for cell in cut(box, self.chunks, on_grid=True):
            try:
                values[within(cell, box)] = with_retries(array.__getitem__, cell, passing=passing)
            except Exception as error:
                cause = (self.location or Location("")).scrub(error)
                raise InputError(
                    f"Chunk {self._key(cell)} of {self} cannot be read ({cause}): restore it from "
                    "a good copy, or check the connection, and run again."
                ) from None
        return values

    def _key(self, cell: Box) -> str:
        unit = self.array.shards or self.chunks
        index = tuple(part.start // step for part, step in zip(cell, unit, strict=True))
        return self.array.metadata.encode_chunk_key(index)


def _store_at(location: Location) -> LocalStore | ZipStore | FsspecStore:
    if not location.is_local:
        location.filesystem()  # words a missing library or a bad option better than zarr does
        return FsspecStore.from_url(location.path, dict(location.options), read_only=True)
    if Path(location.path).is_file():
        return ZipStore(location.path, mode="r")
    return LocalStore(location.path, read_only=True)


def _lists_members(group: zarr.Group) -> bool:
    try:
        return bool(members_of(group))
    except Exception:  # a web server, or a bucket that forbids listing
        return False


def _is_chunk(name: str) -> bool:
    return name.removeprefix("c.").replace(".", "").isdigit()
