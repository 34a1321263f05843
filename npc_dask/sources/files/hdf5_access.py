"""Opening HDF5 files, which many formats rest on."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from npc_dask.errors import require
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.locations import Location

HDF5_MAGIC = b"\x89HDF"
LIBRARY_LOCK = threading.RLock()
"""The HDF5 library is not thread-safe, and h5py and netCDF4 may share one copy of it."""


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "Reading HDF5")
    with LIBRARY_LOCK, reading(location, "HDF5"):
        if location.is_local:
            with h5py.File(location.path, "r") as file:
                yield file
        else:
            with open_file(location) as stream, h5py.File(stream, "r") as file:
                yield file
