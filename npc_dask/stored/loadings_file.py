"""Loadings, with what `project` needs to prepare new samples alike."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from npc_dask.errors import InputError
from npc_dask.sources.files.locations import Location
from npc_dask.stored.datasets import VERSION, open_dataset
from npc_dask.support.labels import by_pixel_index
from npc_dask.support.outputs import suffix_of

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
"""Version 2 adds the coordinates shrinkage, and for variants ref and alt; 3 adds the ploidy."""
_FILES = (".nc", ".zip")
RECIPE = "npc_dask_recipe"
"""The attribute that tells `project` how to prepare new samples."""
VARIABLES, OWN_COORDS = "npc_dask_variables", "npc_dask_coords"
"""For several variables: their order, and each one's coordinates with their plain names."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How the data was read and prepared. The fields are the keys of the stored JSON."""

    center: bool
    missing: str
    transform: str | None
    library_size: float | None
    missing_value: list[float] | None = None
    genotypes: bool = False
    ploidies: Sequence[int] = ()
    """What allele counts went up to, if that was known: one number, unless they were mixed."""
    is_cleaned: bool = False
    """Whether covariates, trends or seasons were regressed out."""
    select: dict[str, Any]
    variable: str | None
    sample_dim: str | list[str]
    stored_dims: list[str]
    stored_shape: list[int]


def loadings_attrs(recipe: Recipe) -> dict[str, str | int]:
    return {RECIPE: json.dumps(asdict(recipe)), VERSION: FORMAT_VERSION}


def open_loadings(loadings: Any, storage: Mapping[str, Any] | None) -> Any:
    """What a path holds, still unchecked. Anything else stands for itself."""
    if isinstance(loadings, str | os.PathLike):
        # Other names are those of data, or of loadings as pictures, which hold no means.
        location = Location.of(loadings, storage)
        is_other = location.is_local and location.is_file() and suffix_of(loadings) not in _FILES
        lazily = {"chunks": {}, "create_default_indexes": False}  # an index loads every label
        loadings = None if is_other else open_dataset(loadings, storage, **lazily)
    return loadings


def variables_in(loadings: Any) -> dict[str, xr.DataArray]:
    """The loadings of each of several variables, as if it were the only one. Else empty."""
    found = {}
    for name in json.loads(getattr(loadings, "attrs", {}).get(VARIABLES, "[]")):
        if name not in loadings:
            raise InputError(f"These loadings lack their variable {name!r}: give all of them.")
        array = loadings[name]
        own = json.loads(array.attrs[OWN_COORDS])
        array = array.drop_vars(array.coords.keys() - own.keys())
        present = {*array.dims, *array.coords}
        found[name] = array.rename({key: own[key] for key in present if own[key] != key})
    return found


def read_loadings(loadings: Any, storage: Mapping[str, Any] | None) -> tuple[xr.DataArray, Recipe]:
    loadings = open_loadings(loadings, storage)
    if "loadings" in getattr(loadings, "data_vars", ()):
        loadings = loadings["loadings"]
    attrs = getattr(loadings, "attrs", {})
    if OWN_COORDS in attrs and "mean" not in loadings.coords:
        raise InputError("These loadings are of one of several variables: give their Dataset.")
    if RECIPE not in attrs or not {"component", "mean", "scale"} <= set(loadings.coords):
        raise InputError(
            "These are not loadings with their means and scales: give what npc_dask.loadings() "
            "returned, or the .zarr or .nc that it was saved to."
        )
    if attrs[VERSION] > FORMAT_VERSION:
        raise InputError("A newer release made these loadings: upgrade npc-dask.")
    if "component" not in loadings.dims:
        loadings = loadings.expand_dims("component")
    for name, coord in loadings.coords.items():
        if coord.chunks and coord.dims == ("component",):  # here, for workers may not see the file
            loadings = loadings.assign_coords({name: coord.variable.compute(scheduler="sync")})
    return by_pixel_index(loadings).transpose("component", ...), Recipe(**json.loads(attrs[RECIPE]))
