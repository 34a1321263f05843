"""A first look at a file or a folder, from which formats tell their own."""

from __future__ import annotations

import os
import re
import zipfile
from contextlib import ExitStack
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from npc_dask.errors import PathError
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.hdf5_access import HDF5_MAGIC, open_hdf5
from npc_dask.sources.files.lines import first_text, open_decompressed
from npc_dask.sources.files.locations import ZARR_MARKS, Location

if TYPE_CHECKING:
    import h5py

ZIP_MAGIC = b"PK\3\4"
_HEAD_BYTES = 4096


class Probe:
    """Each view is read once, when first asked for, and is empty where it does not apply."""

    def __init__(self, location: Location) -> None:
        self.location = location
        name = location.name.lower()
        self.name = re.sub(r"\.(gz|bgz|bz2|xz)$", "", name)
        """In lower case, without the suffix of a compression."""
        self.is_compressed = self.name != name
        self._open_files = ExitStack()

    def close(self) -> None:
        self._open_files.close()

    @cached_property
    def is_folder(self) -> bool:
        location = self.location
        if location.is_local:
            return Path(location.path).is_dir()
        # A web server shows any page as a folder of its links, or need not list folders at all.
        if self.holds(*ZARR_MARKS):
            return True
        try:
            return location.info()["type"] == "directory"
        except PathError:
            return False

    def holds(self, *names: str) -> bool:
        """Whether this is a folder with a file of any of these names."""
        if self.location.is_local:
            return any(os.path.isfile((self.location / name).path) for name in names)  # noqa: PTH113
        return any((self.location / name).is_file() for name in names)

    @cached_property
    def head(self) -> bytes:
        """The first 4,096 bytes, decompressed."""
        if self.is_folder:
            return b""
        with reading(self.location, "a data file"), open_decompressed(self.location) as file:
            return file.read(_HEAD_BYTES)

    @cached_property
    def text(self) -> str:
        """How a text file begins, decompressed and decoded. Its last line may be cut short."""
        return first_text(self.location) if self.head else ""

    @cached_property
    def zip_members(self) -> tuple[str, ...]:
        """The paths in a zip file that is whole."""
        if self.is_compressed or not self.head.startswith(ZIP_MAGIC):
            return ()
        with reading(self.location, "a zip file"), open_file(self.location) as file:
            return tuple(zipfile.ZipFile(file).namelist()) if zipfile.is_zipfile(file) else ()

    @cached_property
    def hdf5(self) -> h5py.File | None:
        """The root group of an HDF5 file. None for other files, and without h5py."""
        # A block of the user's own, such as MATLAB's header, may come first.
        is_hdf5 = any(self.head.startswith(HDF5_MAGIC, start) for start in (0, 512, 1024, 2048))
        if self.is_compressed or not is_hdf5 or find_spec("h5py") is None:
            return None
        return self._open_files.enter_context(open_hdf5(self.location))
