"""What a coordinate measures: by its CF attributes, and by its name only if it has none."""

from __future__ import annotations

import math
import re

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Source
from npc_dask.sources.geometry import Axis

_DEGREES = {
    "latitude": re.compile(r"degrees?[_ ]?n(orth)?"),
    "longitude": re.compile(r"degrees?[_ ]?e(ast)?"),
}
_NAMES = {
    "latitude": re.compile(r"(nav_|geo|[xtuv])?lat(itude)?s?(_rho|_?\d)?"),
    "longitude": re.compile(r"(nav_|geo|[xtuv])?lon(g|gitude)?s?(_rho|_?\d)?"),
}
_SPATIAL = ("latitude", "longitude", "space")
_ROUNDING = 0.025
"""The share of a step by which even positions may be off, as a video's whole milliseconds are."""
_MOST_FEATURES = 2**30
"""Beyond this no coordinate is loaded unasked, since the shape may be a mistake."""


def kind_of(name: str, coord: Coord | None) -> str | None:
    """One of "time", "latitude", "longitude", "space" and "member", or None."""
    attrs = coord.attrs if coord else {}
    units, standard, axis, older = (
        str(attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "axis", "_CoordinateAxisType")
    )
    for kind, pattern in _DEGREES.items():
        if pattern.fullmatch(units) or standard == kind or older == kind[:3]:
            return kind
    if " since " in units or axis == "t" or "time" in (standard, older):
        return "time"
    if standard == "realization" or axis == "e" or older == "ensemble":
        return "member"
    if not standard and re.match("$|deg|rad", units):
        for kind, pattern in _NAMES.items():
            if pattern.fullmatch(name.lower()):
                return kind
    is_placed = standard.startswith(("grid_l", "projection_")) or "positive" in attrs
    return "space" if is_placed or axis in ("x", "y", "z") else None


def kind_of_dim(source: Source, dim: str) -> str | None:
    return kind_of(dim, source.coords.get(dim))


def is_spatial(source: Source, dim: str) -> bool:
    return kind_of_dim(source, dim) in _SPATIAL


def coords_of_kind(source: Source, kind: str) -> dict[str, Coord]:
    """Those that say so in their attributes come before those that are only so named."""
    found = {name: one for name, one in source.coords.items() if kind_of(name, one) == kind}
    return dict(sorted(found.items(), key=lambda pair: kind_of("", pair[1]) != kind))


def same_place(one: Source, other: Source) -> bool:
    """Whether two volumes' affines agree, if both have one."""
    are_volumes = len(one.geometry.space) == len(other.geometry.space) == 3
    return not are_volumes or one.geometry.agrees_with(other.geometry)


def has_positions(source: Source, dim: str) -> bool:
    """Whether the file places this dimension in space or time, and does not merely label it."""
    if dim in source.geometry.axes:
        return True
    coord = source.coords.get(dim)
    if coord is None or coord.dims != (dim,):
        return False
    return bool("units" in coord.attrs or kind_of(dim, coord) or source.geometry.projection)


def even_axis(source: Source, dim: str) -> Axis | None:
    """A dimension's positions if they are evenly spaced, from the geometry or its coordinate."""
    if axis := source.geometry.axes.get(dim):
        return axis if axis.uneven is None else None
    if not has_positions(source, dim):
        return None
    values, unit = np.asarray(source.coords[dim].values), source.coords[dim].attrs.get("units")
    if values.dtype.kind in "Mm":
        values, unit = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return None
    values = values.astype(float)
    axis = Axis(float(values[-1] - values[0]) / (len(values) - 1), float(values[0]), unit)
    deviation = np.abs(values - axis.positions(len(values))).max()
    return axis if deviation < _ROUNDING * abs(axis.step) else None


def in_radians(coord: Coord) -> bool:
    return str(coord.attrs.get("units", "")).lower().startswith("rad")


def cosine_of_latitude(source: Source, sample_dims: tuple[str, ...]) -> Coord:
    """In proportion to the area of a cell, on a grid that is regular in degrees."""
    latitudes = _latitudes(source, sample_dims)
    if latitudes is None:
        raise InputError(
            f'{source.name} has no latitudes from -90 to 90 for weights="coslat": give a '
            "coordinate the units 'degrees_north', or give the areas of the cells as weights=."
        )
    return Coord(latitudes.dims, np.cos(np.deg2rad(latitudes.values)))


def unweighted_notes(source: Source) -> tuple[str, ...]:
    """For a source with its samples in front: say so if its cells differ much in area."""
    if math.prod(source.shape[1:]) > _MOST_FEATURES:
        return ()
    latitudes = _latitudes(source, source.dims[:1])
    longitudes = [one.dims for one in coords_of_kind(source, "longitude").values()]
    # Stations have a latitude and a longitude each, and no area.
    if latitudes is None or (len(latitudes.dims) == 1 and latitudes.dims in longitudes):
        return ()
    areas = np.cos(np.deg2rad(latitudes.values))
    south, north = np.nanmin(latitudes.values), np.nanmax(latitudes.values)
    if north - south < 20 or np.nanmin(areas) > 0.9 * np.nanmax(areas):
        return ()
    return (
        f"Every cell counts alike, though the latitudes run from {south:.0f}° to {north:.0f}°: "
        'weights="coslat" counts them by area.',
    )


def _latitudes(source: Source, sample_dims: tuple[str, ...]) -> Coord | None:
    for coord in coords_of_kind(source, "latitude").values():
        if set(coord.dims) & set(sample_dims):
            continue
        values = np.asarray(coord.values)
        if values.dtype.kind in "iuf":
            degrees = values.astype(float) * (180 / np.pi if in_radians(coord) else 1)
            if np.isfinite(degrees).any() and np.nanmax(np.abs(degrees)) < 90.001:
                return Coord(coord.dims, degrees.clip(-90, 90))
    return None
