"""MATLAB's files, with arrays in the shape that MATLAB shows."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source, axis_names
from npc_dask.sources.files.access import (
    Lazy,
    file_size,
    must_reach,
    open_file,
    reading,
    refuse_options,
)
from npc_dask.sources.files.hdf5_access import open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import InflatingReader, RawReader
from npc_dask.sources.formats.arrays.labelled import (
    Variable,
    choose_variable,
    labelled_source,
    with_matched_labels,
)
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.sources.formats.arrays.sparse import must_fit, scipy_source, sparse_source
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source, hdf5_contents
from npc_dask.sources.views.parts import arrange
from npc_dask.support.boxes import whole_box

_KIND = "MATLAB"
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED, _COMPLEX = 15, 0x800
_NUMERIC_CLASSES, _LOADED_CLASSES = range(6, 16), (1, 2, 4, 5)  # cell, struct, char and sparse
_SMALL = 2**22
"""Bytes up to which a struct, a cell array or text is loaded just to see what it holds."""

Arrays = dict[str, Source]


def matlab_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with reading(location, _KIND), open_file(location) as file:
        head = file.read(128)
    asked = request.variable and request.variable.replace(".", "/")
    request = replace(request, variable=asked)
    if head.startswith(b"MATLAB 7.3"):
        arrays = _version_7_3(location, request)
    elif head[126:] in (b"IM", b"MI"):
        arrays = _version_5(location, request, "<" if head[126:] == b"IM" else ">")
    else:
        must_fit(file_size(location), request.memory, location, "save it in MATLAB with -v7.3")
        arrays = _loaded(location, None)
    variables = {name: _variable(one) for name, one in arrays.items() if math.prod(one.shape) > 1}
    chosen = choose_variable(variables, request, str(location))
    array = arrays[chosen]
    if len(variables[chosen].shape) == 1:
        array = array_source(np.asarray(variables[chosen].values), array.name)
    source = labelled_source(
        with_matched_labels(variables, chosen), chosen, array.data, array.chunks, str(location)
    )
    if request.sample_dim is not None or len(source.shape) < 3:
        return source
    warning = (
        f"The first axis of {chosen!r} {source.shape} was taken as the samples, but MATLAB's films "
        f"usually have their frames last: give sample_dim={len(source.shape) - 1} for those, or "
        "sample_dim=0 to confirm."
    )
    return replace(source, warnings=(warning,))


def _variable(array: Source) -> Variable:
    """MATLAB has no vectors, only matrices of one row or one column."""
    is_vector = max(array.shape) == math.prod(array.shape)
    shape = (max(array.shape),) if is_vector else array.shape

    def load() -> np.ndarray:
        return array.data.read(whole_box(array.shape)).reshape(shape)

    return Variable(axis_names(len(shape)), shape, array.dtype, {}, Lazy(load))


def _version_5(location: Location, request: Request, order: str) -> Arrays:
    """Numeric arrays are read in place. SciPy loads the other kinds, which it does whole."""
    arrays, others = {}, {}
    with reading(location, _KIND), open_file(location) as file:
        for name, kind, size, reader in _elements(file, location, order):
            if reader is not None:
                arrays[name] = reader.source()
            elif name and kind in (*_LOADED_CLASSES, *_NUMERIC_CLASSES):
                others[name] = size
    if request.variable:
        wanted = request.variable.partition("/")[0]
        others = {name: size for name, size in others.items() if name == wanted or size < _SMALL}
    if sum(others.values()) > _SMALL:
        cure = "save it in MATLAB with -v7.3, or name a numeric array with variable="
        must_fit(sum(others.values()), request.memory, location, cure)
    return arrays | (_loaded(location, [*others]) if others else {})


def _elements(
    file: BinaryIO, location: Location, order: str
) -> Iterator[tuple[str, int, int, RawReader | None]]:
    """Each variable's name, class and bytes, and a reader if it is of real numbers."""
    position, end = 128, file_size(location)
    while position < end:
        file.seek(position)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        must_reach(location, _KIND, position + 8 + length)
        file.seek(position + 8 * (kind == _COMPRESSED))
        head = file.read(min(length + 8, 4096))
        head = zlib.decompressobj().decompress(head, 1024) if kind == _COMPRESSED else head
        size = 8 + struct.unpack_from(f"{order}I", head, 4)[0]
        parts = _parts(head, order)
        flags = struct.unpack_from(f"{order}I", head, next(parts)[1])[0] if size > 8 else 0
        if flags & 0xFF in (*_LOADED_CLASSES, *_NUMERIC_CLASSES):
            (_, at, count), (_, name_at, name_length) = next(parts), next(parts)
            shape = struct.unpack_from(f"{order}{count // 4}i", head, at)
            reader = None
            if flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX:
                # Whole numbers are stored in the narrowest type that holds them.
                stored, offset, _ = next(parts)
                dtype = np.dtype(order + _TYPES[stored])
                reader = RawReader(location, _KIND, position + offset, shape, dtype, True)
                if kind == _COMPRESSED:
                    fields = vars(replace(reader, offset=offset))
                    reader = InflatingReader(**fields, start=position + 8)
            name = head[name_at : name_at + name_length].decode("latin-1")
            yield name, flags & 0xFF, size, reader if name else None
        position += 8 + length


def _parts(head: bytes, order: str) -> Iterator[tuple[int, int, int]]:
    """The type, position and length of each part of a matrix. Short ones lie within their tag."""
    at = 8
    while True:
        kind, length = struct.unpack_from(f"{order}II", head, at)
        if kind >> 16:
            yield kind & 0xFFFF, at + 4, kind >> 16
        else:
            yield kind, at + 8, length
            at += length + -length % 8
        at += 8


def _loaded(location: Location, names: list[str] | None) -> Arrays:
    from scipy.io import loadmat

    def leaves(path: str, value: object) -> Iterator[tuple[str, Source]]:
        if hasattr(value, "tocsc"):
            yield path, scipy_source(value, str(location))
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for key in value.dtype.names:
                yield from leaves(f"{path}/{key}", value[key].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcU" and value.size:
            yield path, array_source(value, str(location))
        elif isinstance(value, np.ndarray) and value.dtype == object and value.size:
            cells = [np.asarray(cell) for cell in value.flat]
            if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
                yield path, array_source(np.array([c.item() for c in cells]), str(location))

    with reading(location, _KIND), open_file(location) as file:
        found = loadmat(file, variable_names=names)
    return {path: one for name, value in found.items() for path, one in leaves(name, value)}


def _version_7_3(location: Location, request: Request) -> Arrays:
    """It is HDF5, with every array's axes reversed."""
    arrays = {}
    with open_hdf5(location) as file:
        variables, groups = hdf5_contents(file, location)

        def bare(path: str) -> Source:
            return data_set_source(file[path], path, location)

        for path, one in variables.items():
            is_part = "MATLAB_sparse" in groups[path.rpartition("/")[0]] or path.startswith("#")
            is_text = one.attrs.get("MATLAB_class") == "char"
            is_other = one.attrs.keys() & {"MATLAB_empty", "MATLAB_object_decode"}
            if one.dtype.names and path == request.variable:
                raise InputError(f"{path!r} in {location} is complex: save its magnitudes.")
            if one.dtype.kind in "iuf" and not (is_part or is_text or is_other):
                array = bare(path)
                arrays[path] = arrange(array, array.dims[::-1])
        for path, attrs in groups.items():
            if "MATLAB_sparse" in attrs and f"{path}/data" in variables and path[0] != "#":
                parts = [bare(f"{path}/{part}") for part in ("data", "ir", "jc")]
                shape = (attrs["MATLAB_sparse"], parts[2].shape[0] - 1)
                arrays[path] = sparse_source(parts, "csc", shape, str(location), request.memory)
    return arrays
