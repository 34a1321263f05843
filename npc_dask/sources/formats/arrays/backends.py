"""Any other file, through the xarray backends that the user has installed."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import quietly
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import FileReader, reading, refuse_options
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.arrays.labelled import xarray_source
from npc_dask.support.boxes import Box
from npc_dask.support.per_process import Recent

if TYPE_CHECKING:
    import xarray as xr

_OUR_OWN = ("netcdf4", "h5netcdf", "scipy", "zarr", "store", "pydap")
_SETTINGS: dict[str, dict[str, Any]] = {"cfgrib": {"indexpath": ""}}
"""cfgrib would write its index beside the file, and unpickle any that it finds there."""
_LOCK = threading.RLock()
"""Few backends say whether they are thread-safe."""
_LARGEST_MAP = 2**26
_DATASETS: Recent[xr.Dataset] = Recent(8)
"""Opening may scan the whole file."""


@dataclass
class BackendReader(FileReader):
    location: Location
    engine: str
    variable: str
    dtype: np.dtype

    workspace = 3.0

    def read(self, box: Box) -> np.ndarray:
        with _LOCK, reading(self.location, self.engine):
            variable = _opened(self.location, self.engine).variables[self.variable]
            return np.asarray(variable[box], self.dtype)


def is_claimed(probe: Probe) -> bool:
    return _engine_for(probe.location) is not None


def _engine_for(location: Location) -> str | None:
    """The first installed backend that claims a file on a disk."""
    import xarray as xr

    with quietly():  # about backends that are broken
        for name, backend in xr.backends.list_engines().items() if location.is_local else ():
            with suppress(Exception):
                if name not in _OUR_OWN and backend.guess_can_open(location.path):
                    return name
    return None


def backend_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    engine = str(_engine_for(location))
    with _LOCK, reading(location, engine):
        data = _opened(location, engine)
        source = xarray_source(data, request, str(location))
    chunks = source.chunks
    # Such formats mostly hold one map after another, and decode each whole.
    is_stack = len(source.shape) > 2 and np.prod(source.shape[-2:]) * 8 <= _LARGEST_MAP
    if chunks is None and is_stack:
        chunks = (*[1] * (len(source.shape) - 2), *source.shape[-2:])
    return replace(
        source,
        data=BackendReader(location, engine, str(source.variable), source.dtype),
        chunks=chunks,
        notes=(*source.notes, f"Read through the xarray backend {engine!r}."),
    )


def _opened(location: Location, engine: str) -> xr.Dataset:
    import xarray as xr

    settings = _SETTINGS.get(engine, {})
    opening = partial(xr.open_dataset, location.path, engine=engine, cache=False, **settings)
    return _DATASETS.get(location.lifetime, (location.path, file_stamp(location)), opening)
