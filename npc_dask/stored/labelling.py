"""What makes a labelled output lie where its input lay, and align with it in xarray."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.sources.base import LEVELS, Source
from npc_dask.sources.geometry import Geometry
from npc_dask.sources.views.parts import take
from npc_dask.sources.views.samples import Samples
from npc_dask.support.labels import FROM_GEOMETRY

if TYPE_CHECKING:
    import xarray as xr

DESCRIPTIONS = ("units", "long_name", "standard_name", "axis", "positive", "calendar")
"""The attributes that still hold for values that were decoded and rebuilt."""


def fill_a_grid(samples: Samples) -> bool:
    """Whether they lie along several dimensions, and none is left out."""
    return bool(samples.stacked) and math.prod(samples.stacked.values()) == len(samples.labels)


def selected_part(samples: Samples) -> Source:
    """What was kept, along the stored dimensions."""
    stored = samples.stored
    return take(stored, {dim: kept for dim, kept in samples.indices.items() if dim in stored.dims})


def like_input(array: xr.DataArray, source: Source) -> xr.DataArray:
    """With the features' positions and units, the map projection, and what was stacked.

    `source` has its samples in front. They keep the labels that the result has for them.
    """
    geometry = source.geometry
    features = [dim for dim in source.dims[1:] if dim not in array.coords]
    array = with_positions(array, geometry, features)
    for name, coord in source.coords.items():
        if name in array.coords:
            array[name].attrs.update(descriptions(coord.attrs, array[name].dtype))
    if (projection := geometry.projection) and (mapping := geometry.grid_mapping()):
        array = array.assign_coords({projection.name: ((), 0, mapping)})
        array.attrs["grid_mapping"] = projection.name
    if geometry.affine is not None and all(geometry.axes[d].uneven is None for d in geometry.space):
        array.attrs["affine"] = geometry.affine.ravel().tolist()
    for dim, coord in source.coords.items():
        levels = coord.attrs.get(LEVELS)
        if levels and dim in array.dims and set(levels) <= array.coords.keys():
            array = array.drop_vars(dim, errors="ignore").set_xindex(levels)
    return array


def with_positions(array: xr.DataArray, geometry: Geometry, dims: Collection[str]) -> xr.DataArray:
    """With the geometry's axes as the coordinates of these dimensions."""
    axes = {dim: geometry.axes[dim] for dim in dims if dim in geometry.axes}
    projection = geometry.projection
    on_map = projection.axis_attrs() if projection and geometry.grid_mapping() else {}
    for dim, axis in axes.items():
        attrs = on_map.get(dim) or ({"units": axis.unit} if axis.unit else {})
        array = array.assign_coords(
            {dim: (dim, axis.positions(array.sizes[dim]), attrs | FROM_GEOMETRY)}
        )
    return array


def descriptions(attrs: Mapping[str, Any], dtype: np.dtype) -> dict[str, str]:
    # Dates were decoded, and xarray gives them a unit and a calendar of its own when it writes.
    keys = [key for key in DESCRIPTIONS if dtype.kind in "iuf" or key not in ("units", "calendar")]
    return {key: attrs[key] for key in keys if isinstance(attrs.get(key), str)}
