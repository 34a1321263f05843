"""Opening HDF5 files, which many formats rest on."""

from __future__ import annotations

import gc
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Marks
from npc_dask.sources.files.access import must_reach, open_file, reading
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.support.boxes import grid_shape

if TYPE_CHECKING:
    import h5py
    from netCDF4 import Dataset

HDF5_MAGIC = b"\x89HDF"
LIBRARY_LOCK = threading.RLock()
"""The HDF5 library is not thread-safe, and h5py and netCDF4 may share one copy of it."""


class _NetcdfLock:
    """Ours and then xarray's, which the user's other threads take. Unlike that, it is reentrant,
    so it can be held while xarray reads metadata, and given to xarray for the values."""

    depth = 0
    theirs: threading.Lock | None = None

    def __reduce__(self) -> str:
        return "NETCDF_LOCK"

    def acquire(self, blocking: bool = True) -> bool:
        if not LIBRARY_LOCK.acquire(blocking):
            return False
        if not self.depth:
            backend = sys.modules.get("xarray.backends.netCDF4_")
            self.theirs = getattr(backend, "NETCDF4_PYTHON_LOCK", None)
            if self.theirs and self.theirs.acquire(blocking) is False:
                LIBRARY_LOCK.release()
                return False
        self.depth += 1
        return True

    def release(self, *_: object) -> None:
        self.depth -= 1
        if not self.depth and self.theirs:
            self.theirs.release()
        LIBRARY_LOCK.release()

    __enter__, __exit__ = acquire, release


NETCDF_LOCK = _NetcdfLock()


@cache  # an import that fails searches the whole path again each time
def _register_filters() -> None:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 - it registers Blosc, Zstandard and other filters


@contextmanager
def open_hdf5(location: Location) -> Iterator[h5py.File]:
    library = require("h5py", "Reading HDF5")
    _register_filters()
    with LIBRARY_LOCK, reading(location, "HDF5"):
        if location.is_local:
            with library.File(location.path, "r") as file:
                yield file
        else:
            with _uncollected(), open_file(location) as stream, library.File(stream, "r") as file:
                yield file


@contextmanager
def open_netcdf4(location: Location) -> Iterator[Dataset]:
    """A file on a disk."""
    netcdf4 = require("netCDF4", "Reading NetCDF")
    with NETCDF_LOCK, reading(location, "NetCDF"), netcdf4.Dataset(location.path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


@contextmanager
def _uncollected() -> Iterator[None]:
    """h5py holds its lock while it waits for fsspec's thread. Were garbage collected in that
    thread, an h5py object among it would wait for the lock, for good."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def member(group: h5py.Group, path: str, location: Location) -> h5py.Group | h5py.Dataset:
    """`group[path]`, or a sentence where a link on the way leads to something that is gone."""
    import h5py

    for name in filter(None, path.split("/")):
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink) and not location.is_local:
            raise _not_at_a_url(location, path, link.filename)
        if isinstance(link, h5py.SoftLink | h5py.ExternalLink) and group.get(name) is None:
            target = link.path + (f" in {link.filename}" if hasattr(link, "filename") else "")
            raise _gone(location, path, target)
        group = group[name]
    return group


def broken_links(group: h5py.Group, prefix: str = "") -> list[str]:
    """The paths below a group that lead nowhere. h5py's own walks pass over them in silence."""
    import h5py

    broken, seen, waiting = [], {group}, [(prefix, group)]
    while waiting:
        above, parent = waiting.pop()
        for name in parent:
            try:
                found = parent[name]
            except (KeyError, OSError, RuntimeError):
                broken.append(above + name)
                continue
            if isinstance(found, h5py.Group) and found not in seen:
                seen.add(found)
                waiting.append((f"{above}{name}/", found))
    return sorted(broken)


@dataclass(frozen=True)
class Hdf5Storage:
    """One data set, with the other files that it points at. HDF5 reads a lost one as fill."""

    location: Location
    path: str

    def __str__(self) -> str:
        return str(self.location)

    def check(self) -> None:
        self._survey()

    def absent_chunks(self) -> int:
        return self._survey(count=True)[1]

    def marks(self) -> Marks:
        marks = [file_stamp(file) for file in self._survey()[0]]
        return lambda box: marks

    def _survey(self, count: bool = False) -> tuple[list[Location], int]:
        """Every file that holds some of the values, and the chunks that were never written."""
        files, absent = {self.location: None}, 0
        waiting, seen = [(self.location, self.path)], set()
        while waiting:
            location, path = place = waiting.pop()
            if place in seen:
                continue
            seen.add(place)
            with open_hdf5(location) as file:
                if place != (self.location, self.path) and path not in file:
                    raise _gone(self.location, self.path, f"{path} in {location}")
                data = member(file, path, location)
                home = Location.of(data.file.filename) if location.is_local else location
                files |= dict.fromkeys([location, home, *self._raw_files(data, home)])
                if data.is_virtual:
                    waiting += self._virtual_sources(data, home)
                absent += _unwritten(data) if count else 0
        return list(files), absent

    def _raw_files(self, data: h5py.Dataset, home: Location) -> Iterator[Location]:
        left = data.size * data.dtype.itemsize
        for name, offset, size in data.external or ():
            if not home.is_local:
                raise _not_at_a_url(home, self.path, name)
            prefix = os.fsdecode(data.id.get_access_plist().get_efile_prefix())
            file = Location.of(Path(prefix.replace("${ORIGIN}", _folder(home)), name))
            if not Path(file.path).is_file():
                raise _gone(self.location, self.path, str(file))
            must_reach(file, "HDF5's external storage", offset + min(size, left))
            left -= min(size, left)
            yield file

    def _virtual_sources(
        self, data: h5py.Dataset, home: Location
    ) -> Iterator[tuple[Location, str]]:
        properties = data.id.get_create_plist()
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", _folder(home))
        folders = [*filter(None, prefixes.split(os.pathsep)), _folder(home), ""]
        for index in range(properties.get_virtual_count()):
            name = properties.get_virtual_filename(index)
            path = properties.get_virtual_dsetname(index)
            if name != "." and not home.is_local:
                raise _not_at_a_url(home, self.path, name)
            if "%b" in name + path:  # a numbered series, which ends where its files do
                continue
            name, path = name.replace("%%", "%"), path.replace("%%", "%")
            if name == ".":
                yield home, path
                continue
            # HDF5's own order of search.
            given = Path(name)
            relative = given.name if given.is_absolute() else name
            places = [given] * given.is_absolute() + [Path(one, relative) for one in folders]
            found = next((place for place in places if place.is_file()), None)
            if found is None:
                raise _gone(self.location, self.path, name)
            yield Location.of(found), path


def _unwritten(data: h5py.Dataset) -> int:
    if data.is_virtual or data.external or not data.size:
        return 0
    if data.chunks is None:
        return int(data.id.get_storage_size() == 0)
    grid = grid_shape(data.shape, data.chunks)
    return max(0, math.prod(grid) - data.id.get_num_chunks())


def _folder(file: Location) -> str:
    return str(Path(file.path).parent)


def _gone(location: Location, path: str, target: str) -> InputError:
    return InputError(
        f"{path!r} in {location} points at {target}, which is gone: put it back, or copy the "
        "files that belong together to one folder."
    )


def _not_at_a_url(location: Location, path: str, target: str) -> InputError:
    return InputError(
        f"{path!r} in {location} points at another file, {target}, which HDF5 cannot follow from "
        "a URL: download the files to one folder."
    )
