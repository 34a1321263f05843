"""Hand what the user gave to the reader of its format, importing no other."""

from __future__ import annotations

import math
import os
import sys
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source, with_retries
from npc_dask.sources.decoding import Encoding, marks_in
from npc_dask.sources.files.access import refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import xarray_source
from npc_dask.sources.formats.arrays.objects import array_source, frame_source
from npc_dask.sources.formats.entry import Format
from npc_dask.sources.formats.genotypes.vcf_zarr import (
    CALLS,
    default_variable,
    is_call_variable,
    vcf_zarr_source,
)
from npc_dask.sources.formats.recognition import convention_of, expand, format_of, joined_by_name
from npc_dask.sources.views.concatenation import concatenate
from npc_dask.sources.views.ploidy import at_ploidy
from npc_dask.support.boxes import piece_shape, whole_box

_GLIMPSE = 2**17


def open_source(data: object, request: Request) -> Source:
    """Describe a path, a URL, a glob, a list of paths or an object, reading little but metadata."""
    source = _open_any(data, request)
    return at_ploidy(source, request.ploidy) if request.ploidy else source


def _open_any(data: object, request: Request) -> Source:
    if not (paths := _paths_in(data)):
        return _with_codes(_open_object(data, request), request)
    given = [Location.of(path, request.storage_options) for path in paths]
    given = [replace(location, lifetime=given[0].lifetime) for location in given]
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


def open_variable(data: object, request: Request, name: str) -> Source:
    """Another variable of the same data. Of several files, the first one's."""
    if paths := _paths_in(data):
        data = expand(Location.of(paths[0], request.storage_options))[0][0].path
    return open_source(data, Request(name, 0, request.level, request.storage_options))


def _paths_in(data: object) -> list[str | os.PathLike[str]]:
    """None of them, if the data is an object."""
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("The list of data is empty: give at least one path.")
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    if len(paths) == len(items):
        return paths
    marks = ("keys", "obs", "affine")
    if paths or (items is data and any(hasattr(one, mark) for one in items for mark in marks)):
        raise InputError(
            "A list of data sets must hold paths only: join objects first, as xarray.concat or "
            "nibabel.concat_images does."
        )
    return []


def _open_as(found: Format, location: Location, request: Request) -> Source:
    if found.open is None:
        from npc_dask.sources.formats.zarr.zarr_reader import open_node

        opened = _open_zarr(open_node(location), request, location)
    else:
        opened = _as_source(found.call(found.open, location, request), request, str(location))
    return _with_codes(opened, request)


def _with_codes(source: Source, request: Request) -> Source:
    """The user's codes are stored values, as in CF, unless they occur only unpacked."""
    encoding, marks = source.encoding, []
    is_packed = (encoding.scale, encoding.offset) != (1, 0)
    seen = np.empty(0)
    if request.missing_value and is_packed:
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
    return replace(source, encoding=encoding.with_missing(marks)) if marks else source


def _open_several(locations: list[Location], request: Request, name: str) -> Source:
    counts = Counter(location.path for location in locations)
    if twice := next((one for one in locations if counts[one.path] > 1), None):
        raise InputError(f"{twice} is given twice: give each file once.")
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


def _as_source(opened: object, request: Request, name: str) -> Source:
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
    if _is(data, "nibabel.dataobj_images", "DataobjImage"):
        from npc_dask.sources.formats.images.nifti import nibabel_source

        return nibabel_source(data, request)
    if _is(data, "pandas", "DataFrame"):
        refuse_options(request, "a DataFrame")
        return frame_source(data, request)
    refuse_options(request, "an array")
    return array_source(data, "an array")


def _open_xarray(data: Any, request: Request) -> Source:
    refuse_options(request, f"an xarray {type(data).__name__}", but=("variable",))
    names = getattr(data, "data_vars", ())
    is_sgkit = CALLS in names or "variant_contig" in names

    def beside(name: str | None) -> Source:
        return xarray_source(data, replace(request, variable=name))

    source = beside(request.variable or (default_variable(names) if is_sgkit else None))
    if is_sgkit or source.variable == CALLS or is_call_variable(source):
        variables = getattr(data, "variables", None) or data.coords.variables
        return vcf_zarr_source(source, request, variables, data.attrs, beside)
    return source


def _is(data: object, module: str, *classes: str) -> bool:
    """An isinstance that imports nothing: no object exists of a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))
