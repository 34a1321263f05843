"""A data set in an HDF5 file."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from npc_dask.sources.base import Reader, Request, Source, axis_names
from npc_dask.sources.files.access import FileReader, Lazy, refuse_options
from npc_dask.sources.files.hdf5_access import open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.arrays.labelled import Variable, choose_variable, labelled_source
from npc_dask.sources.formats.arrays.unnamed import with_matched_labels
from npc_dask.support.boxes import Box


@dataclass
class Hdf5Reader(FileReader):
    location: Location
    path: str

    def read(self, box: Box) -> np.ndarray:
        with open_hdf5(self.location) as file:
            return file[self.path][box]


def hdf5_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with open_hdf5(location) as file:
        variables = {path: _variable(file[path], path, location) for path in _data_sets(file)}
        chosen = choose_variable(variables, request, str(location))
        array = data_set_source(file[chosen], chosen, location)
    variables = with_matched_labels(variables, chosen)
    return labelled_source(variables, chosen, array.data, array.chunks, array.name)


def data_set_source(data_set: Any, path: str, location: Location) -> Source:
    """One bare array. Plain bytes are read directly, which lets threads read side by side."""
    from h5py import h5t

    shape, dtype = data_set.shape, data_set.dtype
    reader: Reader = Hdf5Reader(location, path)
    is_plain = dtype.kind in "iuf" and data_set.id.get_type() == h5t.py_create(dtype)
    # A link may lead into another file, and a block of user data shifts every address.
    is_here = path == data_set.name.lstrip("/") and not data_set.file.userblock_size
    is_here = is_here and (not location.is_local or data_set.file.filename == location.path)
    if is_plain and is_here and data_set.id.get_offset() is not None:
        reader = RawReader(location, "HDF5", data_set.id.get_offset(), shape, dtype)
    return Source(str(location), reader, axis_names(len(shape)), shape, dtype, data_set.chunks)


def _data_sets(file: Any) -> list[str]:
    paths: list[str] = []
    file.visit_links(paths.append)
    return [path for path in paths if getattr(file.get(path), "shape", None) is not None]


def _variable(data_set: Any, path: str, location: Location) -> Variable:
    attrs = {}
    for key in data_set.attrs:
        with suppress(OSError, TypeError):  # h5py cannot read every type of attribute
            value = data_set.attrs[key]
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    dims = list(axis_names(data_set.ndim))
    for axis, dim in enumerate(data_set.dims):
        scale = (
            dim[0] if len(dim) else data_set if data_set.is_scale and data_set.ndim == 1 else None
        )
        if dim.label or scale is not None:
            dims[axis] = dim.label if scale is None else scale.name.rpartition("/")[2]
    values = Lazy(partial(Hdf5Reader(location, path).read, ()))
    return Variable(tuple(dims), data_set.shape, data_set.dtype, attrs, values)
