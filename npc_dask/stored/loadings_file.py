"""Loadings, with what `project` needs to prepare new samples alike."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from npc_dask.errors import InputError
from npc_dask.sources.files.locations import Location
from npc_dask.stored.datasets import VERSION, open_dataset
from npc_dask.support.outputs import suffix_of

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
"""Version 2 adds the coordinates shrinkage, and for variants ref and alt."""
_FILES = (".nc", ".zip")
RECIPE = "npc_dask_recipe"
"""The attribute that tells `project` how to prepare new samples."""


def loadings_attrs(recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {RECIPE: json.dumps(recipe), VERSION: FORMAT_VERSION}


def read_loadings(
    loadings: Any, storage: Mapping[str, Any] | None
) -> tuple[xr.DataArray, dict[str, Any]]:
    if isinstance(loadings, str | os.PathLike):
        # Other names are those of data, or of loadings as pictures, which hold no means.
        location = Location.of(loadings, storage)
        is_other = location.is_local and location.is_file() and suffix_of(loadings) not in _FILES
        loadings = None if is_other else open_dataset(loadings, storage, chunks={})
    if "loadings" in getattr(loadings, "data_vars", ()):
        loadings = loadings["loadings"]
    attrs = getattr(loadings, "attrs", {})
    if RECIPE not in attrs or not {"component", "mean", "scale"} <= set(loadings.coords):
        raise InputError(
            "These are not loadings with their means and scales: give what npc_dask.loadings() "
            "returned, or the .zarr or .nc that it was saved to."
        )
    if attrs[VERSION] > FORMAT_VERSION:
        raise InputError("A newer release made these loadings: upgrade npc-dask.")
    if "component" not in loadings.dims:
        loadings = loadings.expand_dims("component")
    return loadings.transpose("component", ...), json.loads(attrs[RECIPE])
