"""Recognise what the user gave, and hand it to the reader of that format."""

from __future__ import annotations

import os
import sys
from typing import Any

from npc_dask.sources.base import Request, Source
from npc_dask.sources.locations import Location


def open_source(data: Any, request: Request) -> Source:
    """Describe a path, a URL or an object, from its metadata alone."""
    if isinstance(data, str | os.PathLike):
        from npc_dask.sources.zarr_reader import open_node
        from npc_dask.sources.zarr_store import zarr_source

        location = Location.of(data, request.storage_options)
        location.must_exist()
        return zarr_source(open_node(location), request, location)
    if _is(data, "zarr", "Array", "Group"):
        from npc_dask.sources.zarr_store import zarr_source

        return zarr_source(data, request)
    if _is(data, "xarray", "DataArray", "Dataset"):
        from npc_dask.sources.labelled import xarray_source

        return xarray_source(data, request)
    from npc_dask.sources.arrays import array_source, frame_source

    if _is(data, "pandas", "DataFrame"):
        return frame_source(data, request)
    return array_source(data, "the array")


def _is(data: Any, module: str, *classes: str) -> bool:
    """An isinstance that imports nothing: no object exists of a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))
