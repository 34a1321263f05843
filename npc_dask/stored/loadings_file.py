"""Loadings, with what `project` needs to prepare new samples alike."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from npc_dask.errors import InputError
from npc_dask.stored.datasets import VERSION, open_dataset

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
"""Version 2 adds the coordinates shrinkage, and for variants ref and alt."""
RECIPE = "npc_dask_recipe"
"""The attribute that tells `project` how to prepare new samples."""


def loadings_attrs(recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {RECIPE: json.dumps(recipe), VERSION: FORMAT_VERSION}


def read_loadings(
    loadings: Any, storage: Mapping[str, Any] | None
) -> tuple[xr.DataArray, dict[str, Any]]:
    if isinstance(loadings, str | os.PathLike):
        loadings = open_dataset(loadings, storage, chunks={})
    if "loadings" in getattr(loadings, "data_vars", ()):
        loadings = loadings["loadings"]
    attrs = getattr(loadings, "attrs", {})
    if RECIPE not in attrs or not {"component", "mean", "scale"} <= set(loadings.coords):
        raise InputError(
            "These are not loadings with their means and scales: give what npc_dask.loadings() "
            "returned, or the path that it was saved to."
        )
    if attrs[VERSION] > FORMAT_VERSION:
        raise InputError("A newer release made these loadings: upgrade npc-dask.")
    if "component" not in loadings.dims:
        loadings = loadings.expand_dims("component")
    return loadings.transpose("component", ...), json.loads(attrs[RECIPE])
