"""Hand what the user gave to the reader of its format, importing no other."""

from __future__ import annotations

import math
import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Reader, Request, Source, with_retries
from npc_dask.sources.decoding import Encoding, marks_in
from npc_dask.sources.files.access import refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import xarray_source
from npc_dask.sources.formats.arrays.objects import array_source, frame_source
from npc_dask.sources.formats.entry import Format
from npc_dask.sources.formats.genotypes.vcf_zarr import CALLS, is_call_variable, vcf_zarr_source
from npc_dask.sources.formats.recognition import convention_of, expand, format_of, joined_by_name
from npc_dask.sources.views.concatenation import concatenate
from npc_dask.support.boxes import piece_shape, whole_box

_GLIMPSE = 2**17


def open_source(data: Any, request: Request) -> Source:
    """Describe a path, a URL, a glob, a list of paths or an object, from its metadata alone."""
    paths = data if isinstance(data, list | tuple) else [data]
    if not paths:
        raise InputError("The list of data is empty: give at least one path.")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return _with_codes(_open_object(data, request), request)
    given = [Location.of(path, request.storage_options) for path in paths]
    expanded = [expand(location) for location in given]
    locations = [location for found, _ in expanded for location in found]
    if len(locations) == 1:
        source = _open_as(format_of(locations[0]), locations[0], request)
    else:
        name = str(given[0]) + (f" and {len(given) - 1:,} more" if len(given) > 1 else "")
        source = _open_several(locations, request, name)
    return replace(
        source, notes=(*source.notes, *(note for _, notes in expanded for note in notes))
    )


def open_variable(data: Any, request: Request, name: str) -> Source:
    """Another variable of the same data. Of several files, the first one's."""
    paths = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        data = expand(Location.of(paths[0], request.storage_options))[0][0].path
    return open_source(data, Request(name, 0, request.level, request.storage_options))


def _open_as(found: Format, location: Location, request: Request) -> Source:
    if found.open is None:
        from npc_dask.sources.formats.zarr.zarr_reader import open_node

        return _with_codes(_open_zarr(open_node(location), request, location), request)
    opened = found.call(found.open, location, request)
    return _with_codes(_as_source(opened, request, str(location)), request)


def _with_codes(source: Source, request: Request) -> Source:
    """With gaps at the user's codes: stored values, as in CF, unless they occur only unpacked."""
    encoding, marks = source.encoding, []
    is_packed = (encoding.scale, encoding.offset) != (1, 0)
    seen = np.empty(0)
    if request.missing_value and is_packed and isinstance(source.data, Reader):
        corner = whole_box(piece_shape(source.shape, _GLIMPSE))
        seen = with_retries(source.data.read, corner)
    for code in request.missing_value:
        packed = (code - encoding.offset) / encoding.scale
        if source.dtype.kind in "iu" and math.isfinite(packed):
            packed = round(packed)
        is_unpacked = is_packed and (
            not marks_in(source.dtype, Encoding((code,)))
            or np.count_nonzero(seen == packed) > np.count_nonzero(seen == code)
        )
        marks.append(packed if is_unpacked else code)
    return replace(source, encoding=encoding.with_gaps(marks)) if marks else source


def _open_several(locations: list[Location], request: Request, name: str) -> Source:
    seen = set()
    for location in locations:
        if location.path in seen:
            raise InputError(f"{location} is given twice: give each file once.")
        seen.add(location.path)
    by_name = joined_by_name(locations)
    formats = [by_name or format_of(location) for location in locations]
    first = formats[0]
    if first.join and all(one.join == first.join for one in formats):
        joined = first.call(first.join, locations, request, name)
        return _with_codes(_as_source(joined, request, name), request)
    pairs = zip(formats, locations, strict=True)
    return concatenate([_open_as(one, location, request) for one, location in pairs], request, name)


def _open_zarr(node: Any, request: Request, location: Location | None) -> Source:
    name = str(location or "The Zarr store")
    found = convention_of(node, name)
    return _as_source(found.call(found.open_zarr, node, request, location), request, name)


def _as_source(opened: Any, request: Request, name: str) -> Source:
    """An opener may leave the describing to us, and return a library's own object."""
    if isinstance(opened, Source):
        return opened
    return replace(_open_object(opened, request), name=name)


def _open_object(data: Any, request: Request) -> Source:
    if _is(data, "zarr", "Array", "Group"):
        return _open_zarr(data, request, None)
    if _is(data, "anndata", "AnnData"):
        from npc_dask.sources.formats.cells.anndata import anndata_source

        return anndata_source(data, request)
    if _is(data, "xarray", "DataArray", "Dataset"):
        return _open_xarray(data, request)
    if _is(data, "h5py", "Dataset", "Group") and os.path.isfile(data.file.filename):  # noqa: PTH113
        # By its path, so that workers can open it too.
        if hasattr(data, "shape"):
            refuse_options(request, "an HDF5 data set")
            request = replace(request, variable=data.name)
        elif data.name != "/":
            request = replace(request, variable=f"{data.name}/{request.variable or ''}")
        from npc_dask.sources.formats.netcdf.hdf5 import hdf5_source

        data.file.flush()
        return hdf5_source(Location.of(data.file.filename), request)
    if _is(data, "pandas", "DataFrame"):
        refuse_options(request, "a DataFrame")
        return frame_source(data, request)
    if isinstance(data, list | tuple) and any(
        isinstance(one, str | os.PathLike) or hasattr(one, "keys") or hasattr(one, "obs")
        for one in data
    ):
        raise InputError(
            "A list of data sets must hold paths only: join objects first, as xarray.concat does."
        )
    refuse_options(request, "an array")
    return array_source(data, "an array")


def _open_xarray(data: Any, request: Request) -> Source:
    refuse_options(request, f"an xarray {type(data).__name__}", but=("variable",))
    if CALLS in getattr(data, "data_vars", ()):
        source = xarray_source(data, replace(request, variable=request.variable or CALLS))
        return vcf_zarr_source(source, data.variables, data.attrs)
    source = xarray_source(data, request)
    if source.variable == CALLS or is_call_variable(source):
        variables = data.variables if hasattr(data, "data_vars") else data.coords
        return vcf_zarr_source(source, variables, data.attrs)
    return source


def _is(data: Any, module: str, *classes: str) -> bool:
    """An isinstance that imports nothing: no object exists of a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))
