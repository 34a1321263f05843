"""Opening Zarr stores safely, and reading their arrays fast."""

from __future__ import annotations

import glob
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from npc_dask.errors import InputError, NpcError, quietly
from npc_dask.sources.base import NAME_ONLY, InMemory, Marks, Reader, Storage, with_retries
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.faults import explained, is_damage
from npc_dask.sources.files.locations import ZARR_MARKS, Location, broken_link
from npc_dask.sources.formats.zarr.zarr_chunks import StoredChunks, cells_of
from npc_dask.sources.formats.zarr.zarr_files import RemoteStore, StoreFiles
from npc_dask.sources.formats.zarr.zarr_local import in_event_loop, local_reader
from npc_dask.support.boxes import Box, cut, grid_shape, shape_of, within

_MOST_CHUNKS_COUNTED_BY_ZARR = 20_000  # its own count takes quadratic time


def open_node(location: Location) -> zarr.Array | zarr.Group:
    """Open an array or a group to read. Consolidated metadata may be stale, so it comes last."""
    location.must_exist()
    with reading(location, "Zarr"):
        store = _store_at(location)
        try:
            node = zarr.open(store, mode="r", use_consolidated=False)
        except NpcError:
            raise
        except FileNotFoundError:
            raise InputError(
                f"{location} is not a readable Zarr store: give the folder that holds zarr.json, "
                ".zarray or .zgroup."
            ) from None
        if isinstance(node, zarr.Group) and not location.is_local and not members_of(node):
            node = zarr.open(store, mode="r")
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
    _must_have_no_broken_link(group, ["*", "*/.zarray", "*/.zgroup", "*/zarr.json"])
    with quietly():
        try:
            return sorted(group.members(), key=lambda member: member[0])
        except NpcError:
            raise
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"The Zarr group holds an array that cannot be opened ({error}): give the path "
                "of the data's own array inside it."
            ) from None


def _must_have_no_broken_link(node: zarr.Array | zarr.Group, patterns: list[str]) -> None:
    """Zarr would go on without the array or the attributes that the link stands for."""
    if isinstance(node.store, LocalStore):
        folder = Path(node.store.root, node.path)
        for pattern in patterns:
            # pathlib's glob leaves out a broken link that is named in full.
            for name in glob.glob(pattern, root_dir=folder, include_hidden=True):  # noqa: PTH207
                if link := broken_link(folder / name):
                    raise InputError(f"{link}: fetch or restore what it points at.")


class ZarrReader(Reader):
    """One Zarr array. `location` is the root of its store, where that is known."""

    def __init__(self, array: zarr.Array, location: Location | None = None) -> None:
        refuse_pickles(array)
        _must_have_no_broken_link(array, [".zattrs"])
        # Only a plain local store: a subclass may do things that going by its path would skip.
        if type(array.store) is LocalStore:
            location = Location.of(array.store.root)
        elif isinstance(array.store, RemoteStore):
            location = array.store.files.location
        self.location, self.path, self.shape = location, array.path, array.shape
        self.chunks: tuple[int, ...] = array.chunks
        self.scatters_memory = type(array.store) is not LocalStore
        self.in_memory = isinstance(array.store, MemoryStore)
        self._array: zarr.Array | None = array
        self._fast: Callable[[Box], np.ndarray] | None = None

    def __getstate__(self) -> dict[str, object]:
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

    def rests_on(self) -> Iterable[Reader | Storage]:
        return [_ZarrStorage(self)]

    def touches(self, box: Box) -> Iterable[tuple[Reader | Storage, Box | None]]:
        return [(_ZarrStorage(self), box)]

    def read(self, box: Box) -> np.ndarray:
        self._refuse_broken_links(box)
        try:
            return self._read_at_once(box)
        except NpcError:
            raise
        except BaseException as error:
            # A panic in zarrs is no Exception, and has no class that could be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
        return self._read_each_chunk(box)

    def _refuse_broken_links(self, box: Box) -> None:
        """Zarr takes one for a chunk that was never written, as in a git-annex clone."""
        array = self.array
        if not isinstance(array.store, LocalStore):
            return
        folder = f"{array.store.root}/{self.path}"
        cells = cells_of(box, array.shards or self.chunks)
        for index in itertools.product(*(range(part.start, part.stop) for part in cells)):
            path = f"{folder}/{array.metadata.encode_chunk_key(index)}"
            if not os.access(path, os.F_OK) and (link := broken_link(path)):
                raise InputError(
                    f"A chunk of {self} cannot be read, since {link}: fetch or restore what it "
                    "points at, and run again."
                )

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
            except (NpcError, MemoryError):
                raise
            except Exception as error:
                raise self._failure(error, cell) from None
        return values

    def _failure(self, error: Exception, cell: Box) -> Exception:
        location = self.location or Location(str(self))
        if self.location is None:  # the caller's own store, which may fail in any way
            cure = "check the chunk and the connection, and run again"
        # The codecs exist, since the array opened: a value that one rejects is a damaged chunk.
        elif is_damage(error) or type(error) in (ValueError, RuntimeError):
            cure = "it seems truncated or damaged, so restore it from a good copy, and run again"
        else:
            return explained(error, location / self.path / self._key(cell), "a Zarr chunk")
        return InputError(
            f"Chunk {self._key(cell)} of {self} cannot be read ({location.scrub(error)}): {cure}."
        )

    def _key(self, cell: Box) -> str:
        unit = self.array.shards or self.chunks
        index = tuple(part.start // step for part, step in zip(cell, unit, strict=True))
        return self.array.metadata.encode_chunk_key(index)


@dataclass(frozen=True)
class _ZarrStorage:
    reader: ZarrReader

    def __str__(self) -> str:
        return str(self.reader)

    def check(self) -> None:
        _ = self.reader.array

    def absent_chunks(self) -> int | None:
        array = self.reader.array
        if chunks := self._chunks():
            return chunks.absent()
        if array.nchunks > _MOST_CHUNKS_COUNTED_BY_ZARR:
            return None
        unit = array.shards or array.chunks
        expected = math.prod(grid_shape(array.shape, unit))
        try:
            present = array.nchunks_initialized * math.prod(array.chunks) // math.prod(unit)
        except Exception:  # listing may be forbidden where reading is not
            return None
        return max(0, expected - present)

    def marks(self) -> Marks:
        if self.reader.in_memory:
            return InMemory(self.reader.array).marks()
        chunks = self._chunks()
        name = f"{self.reader.array.store}/{self.reader.path}{NAME_ONLY}"
        return chunks.marks() if chunks else lambda box: [name]

    def _chunks(self) -> StoredChunks | None:
        """None for a store of the caller's own, whose files we cannot find."""
        array = self.reader.array
        if isinstance(array.store, RemoteStore):
            return StoredChunks(array, array.store.files)
        if isinstance(array.store, ZipStore) and array.store.path:
            return StoredChunks(array, StoreFiles(Location.of(array.store.path), zipped=True))
        if isinstance(array.store, LocalStore):
            return StoredChunks(array, StoreFiles(Location.of(array.store.root)))
        if isinstance(array.store, FsspecStore):
            system = array.store.fs
            options = {k: v for k, v in system.storage_options.items() if k != "asynchronous"}
            # Another kind of file system may wrap one that its options do not describe.
            if {"s3", "gs", "abfs", "http"} & {*np.atleast_1d(system.protocol)}:
                url = system.unstrip_protocol(array.store.path)
                return StoredChunks(array, StoreFiles(Location.of(url, options)))
        return None


def _store_at(location: Location) -> LocalStore | ZipStore | RemoteStore:
    if not location.is_local:
        is_folder = any((location / mark).is_file() for mark in ZARR_MARKS)
        return RemoteStore(StoreFiles(location, zipped=not is_folder and _is_zip(location)))
    if Path(location.path).is_file():
        return ZipStore(location.path, mode="r")
    return LocalStore(location.path, read_only=True)


def _is_zip(location: Location) -> bool:
    if not location.is_file():
        return False
    with open_file(location) as file:
        return file.read(2) == b"PK"
