"""A variable in a NetCDF file, classic or NetCDF-4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import (
    FileReader,
    Lazy,
    local_path,
    must_reach,
    open_file,
    reading,
    refuse_options,
)
from npc_dask.sources.files.hdf5_access import LIBRARY_LOCK
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import Variable, choose_variable, labelled_source
from npc_dask.sources.formats.netcdf.netcdf_classic import classic_size
from npc_dask.support.boxes import Box

_KIND = "NetCDF"
_UNWRITTEN = 9.969209968386869e36
"""What the library returns for floats that were never written, unless _FillValue is set."""


@dataclass
class NetcdfReader(FileReader):
    location: Location
    path: str

    def read(self, box: Box) -> np.ndarray:
        with _open(self.location) as file:
            variable = file[self.path]
            if isinstance(variable.chunking(), list):
                variable.set_var_chunk_cache(size=2**20)
            return np.asarray(variable[box or ...])


def netcdf_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    local_path(location, _KIND)
    with reading(location, _KIND), open_file(location) as file:
        must_reach(location, _KIND, classic_size(file))
    with _open(location) as file:
        variables = dict(_variables(file, location))
        chosen = choose_variable(variables, request, str(location))
        chunking = file[chosen].chunking()
    chunks = tuple(chunking) if isinstance(chunking, list) else None
    return labelled_source(variables, chosen, NetcdfReader(location, chosen), chunks, str(location))


@contextmanager
def _open(location: Location) -> Iterator[Any]:
    netcdf4 = require("netCDF4", "Reading NetCDF")
    with LIBRARY_LOCK, reading(location, _KIND), netcdf4.Dataset(location.path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _variables(group: Any, location: Location) -> Iterator[tuple[str, Variable]]:
    for name, variable in group.variables.items():
        path = f"{group.path}/{name}".lstrip("/")
        dtype = variable.datatype if isinstance(variable.datatype, np.dtype) else np.dtype(object)
        dims, shape = variable.dimensions, variable.shape
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        load = partial(NetcdfReader(location, path).read, ())
        if dtype == "S1" and dims:
            dims, shape, load = dims[:-1], shape[:-1], partial(_as_strings, load)
        elif dtype.kind == "f" and len(dims) > 1:
            attrs.setdefault("_FillValue", _UNWRITTEN)
        yield path, Variable(dims, shape, dtype, attrs, Lazy(load))
    for child in group.groups.values():
        yield from _variables(child, location)


def _as_strings(load_characters: Any) -> np.ndarray:
    """Classic NetCDF spells text along a last dimension of single characters."""
    characters = np.ascontiguousarray(load_characters())
    strings = characters.view(f"S{characters.shape[-1]}")[..., 0]
    return np.strings.rstrip(np.strings.decode(strings, "utf-8", "replace"))
