"""Hand what the user gave to the reader of its format, importing no other."""

from __future__ import annotations

import importlib
import os
import sys
from dataclasses import replace
from typing import Any

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import file_name, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.paths import IMAGE_SUFFIXES, OTHER_IMAGE_SUFFIXES, expand
from npc_dask.sources.formats.arrays.labelled import xarray_source
from npc_dask.sources.formats.arrays.objects import array_source, frame_source
from npc_dask.sources.formats.genotypes.vcf_zarr import CALLS, vcf_zarr_source
from npc_dask.sources.formats.recognition import format_of

_OPENERS = {
    "anndata": ("formats.cells.anndata", "h5ad_source"),
    "hdf5": ("formats.netcdf.hdf5", "hdf5_source"),
    "netcdf": ("formats.netcdf.netcdf_file", "netcdf_source"),
    "npy": ("formats.arrays.numpy_files", "npy_source"),
    "npz": ("formats.arrays.numpy_files", "npz_source"),
    "picture": ("formats.images.image_files", "picture_source"),
    "plink": ("formats.genotypes.plink", "plink_source"),
    "table": ("formats.tables.table", "table_source"),
    "tiff": ("formats.images.tiff", "tiff_source"),
}
"""For each format, the module and the function that take a location and a request."""


def open_source(data: Any, request: Request) -> Source:
    """Describe a path, a URL, a glob, a list of paths or an object, from its metadata alone."""
    paths = data if isinstance(data, list | tuple) else [data]
    if not paths:
        raise InputError("The list of data is empty: give at least one path.")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return _open_object(data, request)
    given = [Location.of(path, request.storage_options) for path in paths]
    expanded = [expand(location) for location in given]
    locations = [location for found, _ in expanded for location in found]
    if len(locations) == 1:
        source = _open_location(locations[0], request)
    else:
        name = str(given[0]) + (f" and {len(given) - 1:,} more" if len(given) > 1 else "")
        source = _open_several(locations, request, name)
    return replace(
        source, notes=(*source.notes, *(note for _, notes in expanded for note in notes))
    )


def _open_location(location: Location, request: Request) -> Source:
    kind = format_of(location)
    if kind == "zarr":
        from npc_dask.sources.formats.zarr.zarr_reader import open_node

        return _open_zarr(open_node(location), request, location)
    module, function = _OPENERS[kind]
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)(location, request)


def _open_several(locations: list[Location], request: Request, name: str) -> Source:
    from npc_dask.sources.views.concatenation import concatenate

    seen = set()
    for location in locations:
        if location.path in seen:
            raise InputError(f"{location} is given twice: give each file once.")
        seen.add(location.path)
    if all(
        file_name(one).lower().endswith(IMAGE_SUFFIXES + OTHER_IMAGE_SUFFIXES) for one in locations
    ):
        from npc_dask.sources.formats.images.image_files import image_files_source

        return image_files_source(locations, request, name)
    return concatenate([_open_location(one, request) for one in locations], request, name)


def _open_zarr(node: Any, request: Request, location: Location | None) -> Source:
    from npc_dask.sources.formats.cells.anndata import anndata_zarr_source, is_anndata
    from npc_dask.sources.formats.images.ome_zarr import is_ome_zarr, ome_zarr_source
    from npc_dask.sources.formats.zarr.zarr_store import zarr_source, zarr_variables

    is_group = _is(node, "zarr", "Group")
    if is_group and is_ome_zarr(node):
        return ome_zarr_source(node, request, location)
    if is_group and is_anndata(node):
        return anndata_zarr_source(node, request, location)
    refuse_options(request, location or "the Zarr store", but=("variable",))
    if is_group and CALLS in node:
        source = zarr_source(node, replace(request, variable=request.variable or CALLS), location)
        return vcf_zarr_source(source, zarr_variables(node), node.attrs)
    source = zarr_source(node, request, location)
    return vcf_zarr_source(source, {}, {}) if node.basename == CALLS else source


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
    return vcf_zarr_source(source, data.coords, {}) if source.variable == CALLS else source


def _is(data: Any, module: str, *classes: str) -> bool:
    """An isinstance that imports nothing: no object exists of a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))
