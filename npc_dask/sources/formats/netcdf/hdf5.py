"""A data set in an HDF5 file."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Reader, Request, Source, Storage, axis_names
from npc_dask.sources.files.access import Lazy, refuse_options
from npc_dask.sources.files.hdf5_access import Hdf5Storage, broken_links, member, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.arrays.containers import Groups, choose_in_container
from npc_dask.sources.formats.arrays.labelled import Variable
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import h5py


@dataclass
class Hdf5Reader(Reader):
    location: Location
    path: str

    def rests_on(self) -> Iterable[Storage]:
        return [Hdf5Storage(self.location, self.path)]

    def read(self, box: Box) -> np.ndarray:
        with open_hdf5(self.location) as file:
            return file[self.path][box]


def hdf5_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with open_hdf5(location) as file:
        broken = broken_links(file)
        if (asked := (request.variable or "").strip("/")) in broken:
            member(file, asked, location)
        lost = f"In {location}, {listing(broken)} point at data that is missing: put it back."
        try:
            choice = choose_in_container(*hdf5_contents(file, location), request, str(location))
        except InputError as error:
            raise (InputError(f"{lost} {error}") if broken else error) from None
        array = data_set_source(file[choice.chosen], choice.chosen, location)
    source = choice.source(array.data, array.chunks, array.name)
    return replace(source, warnings=(*source.warnings, *[lost] * bool(broken and not asked)))


def data_set_source(data_set: h5py.Dataset, path: str, location: Location) -> Source:
    """One bare array. Plain bytes are read directly, which lets threads read side by side."""
    from h5py import h5t

    shape, dtype = data_set.shape, data_set.dtype
    reader: Reader = Hdf5Reader(location, path)
    is_plain = dtype.kind in "iuf" and data_set.id.get_type() == h5t.py_create(dtype)
    # A link may lead into another file, and a block of user data shifts every address.
    is_here = path == data_set.name.lstrip("/") and not data_set.file.userblock_size
    is_here = is_here and not data_set.external
    is_here = is_here and (not location.is_local or data_set.file.filename == location.path)
    if is_plain and is_here and data_set.id.get_offset() is not None:
        reader = RawReader(location, "HDF5", data_set.id.get_offset(), shape, dtype)
    elif not is_here or data_set.is_virtual:
        reader.check()
    return Source(str(location), reader, axis_names(len(shape)), shape, dtype, data_set.chunks)


def hdf5_contents(file: h5py.File, location: Location) -> tuple[dict[str, Variable], Groups]:
    """Every data set, and the attributes of every group, by their paths."""
    paths: list[str] = []
    file.visit_links(paths.append)
    variables, groups = {}, {"": _attributes(file)}
    for path in paths:
        found = file.get(path)
        if getattr(found, "shape", None) is not None:
            variables[path] = _variable(found, path, location)
        elif hasattr(found, "keys"):
            groups[path] = _attributes(found)
    return variables, groups


def _attributes(node: h5py.HLObject) -> dict[str, object]:
    attrs = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # h5py cannot read every type of attribute
            value = node.attrs[key]
            value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


def _variable(data_set: h5py.Dataset, path: str, location: Location) -> Variable:
    dims = list(axis_names(data_set.ndim))
    for axis, dim in enumerate(data_set.dims):
        scale = (
            dim[0] if len(dim) else data_set if data_set.is_scale and data_set.ndim == 1 else None
        )
        if dim.label or scale is not None:
            dims[axis] = dim.label if scale is None else scale.name.rpartition("/")[2]
    values = Lazy(partial(Hdf5Reader(location, path).read, ()))
    fills = (
        (data_set.fillvalue.item(),) if data_set.dtype.kind in "iuf" and data_set.fillvalue else ()
    )
    return Variable(
        tuple(dims), data_set.shape, data_set.dtype, _attributes(data_set), values, fills
    )
