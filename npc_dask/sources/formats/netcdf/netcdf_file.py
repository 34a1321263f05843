"""A variable in a NetCDF file, classic or NetCDF-4, on a disk or at a URL."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.base import Reader, Request, Source, Storage
from npc_dask.sources.decoding import netcdf_fill
from npc_dask.sources.files.access import Lazy, must_reach, open_file, reading, refuse_options
from npc_dask.sources.files.hdf5_access import Hdf5Storage, open_hdf5, open_netcdf4
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import Variable, choose_variable, labelled_source
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source, hdf5_contents
from npc_dask.sources.formats.netcdf.netcdf_classic import CLASSIC_MAGIC, classic_variables
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    from netCDF4 import Dataset

_KIND = "NetCDF"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@dataclass
class NetcdfReader(Reader):
    location: Location
    path: str

    def rests_on(self) -> Iterable[Reader | Storage]:
        # Only h5py can count the chunks that were never written.
        return [Hdf5Storage(self.location, self.path) if find_spec("h5py") else self.location]

    def read(self, box: Box) -> np.ndarray:
        with open_netcdf4(self.location) as file:
            variable = file[self.path]
            if isinstance(variable.chunking(), list):
                variable.set_var_chunk_cache(size=2**20)
            return np.asarray(variable[box or ...])


def netcdf_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with reading(location, _KIND), open_file(location) as file:
        is_classic = file.read(4) in CLASSIC_MAGIC
    if is_classic:
        return _classic_source(location, request)
    if not location.is_local:
        return _remote_source(location, request)
    with open_netcdf4(location) as file:
        variables = dict(_variables(file, location))
        chosen = choose_variable(variables, request, str(location))
        chunking = file[chosen].chunking()
    chunks = tuple(chunking) if isinstance(chunking, list) else None
    return labelled_source(variables, chosen, NetcdfReader(location, chosen), chunks, str(location))


def _classic_source(location: Location, request: Request) -> Source:
    found = classic_variables(location)
    must_reach(location, _KIND, max((one.reader.end for one in found.values()), default=0))
    variables = {
        name: _as_netcdf(Variable.of(one.reader.source(one.dims), one.attrs))
        for name, one in found.items()
    }
    chosen = choose_variable(variables, request, str(location))
    return labelled_source(variables, chosen, found[chosen].reader, None, str(location))


def _remote_source(location: Location, request: Request) -> Source:
    """The NetCDF library reads no stream of ours, so NetCDF-4 is read as the HDF5 that it is."""
    with open_hdf5(location) as file:
        variables = {
            path: _as_netcdf(variable)
            for path, variable in hdf5_contents(file, location)[0].items()
            if not str(variable.attrs.get("NAME")).startswith(_BARE_DIMENSION)
        }
        chosen = choose_variable(variables, request, str(location))
        array = data_set_source(file[chosen], chosen, location)
    return labelled_source(variables, chosen, array.data, array.chunks, array.name)


def _variables(group: Dataset, location: Location) -> Iterator[tuple[str, Variable]]:
    for name, variable in group.variables.items():
        path = f"{group.path}/{name}".lstrip("/")
        dtype = variable.datatype if isinstance(variable.datatype, np.dtype) else np.dtype(object)
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        values = Lazy(partial(NetcdfReader(location, path).read, ()))
        yield path, _as_netcdf(Variable(variable.dimensions, variable.shape, dtype, attrs, values))
    for child in group.groups.values():
        yield from _variables(child, location)


def _as_netcdf(variable: Variable) -> Variable:
    """With what the format takes for granted: a default fill, and text along a last dimension."""
    if variable.dtype == "S1" and variable.dims:
        strings = Lazy(partial(_as_strings, variable.values))
        return Variable(variable.dims[:-1], variable.shape[:-1], variable.dtype, {}, strings)
    return replace(variable, attrs={**netcdf_fill(variable.dtype), **variable.attrs}, fills=())


def _as_strings(values: Lazy) -> np.ndarray:
    characters = np.ascontiguousarray(values)
    strings = characters.view(f"S{characters.shape[-1]}")[..., 0]
    return np.strings.rstrip(np.strings.decode(strings, "utf-8", "replace"))
