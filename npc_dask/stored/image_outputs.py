"""Which format an array's name asks for, how the array will lie in it, and what it cannot keep."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from npc_dask.errors import InputError, listing, require
from npc_dask.sources.base import Source
from npc_dask.sources.geometry import Axis, Geometry
from npc_dask.sources.map_projections import LONGITUDE_AND_LATITUDE, GeoKeys
from npc_dask.sources.views.axes import even_axis, has_positions, kind_of_dim
from npc_dask.sources.views.samples import Samples
from npc_dask.sources.views.units import converted, is_length
from npc_dask.stored import image_writers as writers
from npc_dask.stored.datasets import check_store_output, write_dataset
from npc_dask.stored.labelling import fill_a_grid, selected_part, with_positions
from npc_dask.support.labels import label_texts
from npc_dask.support.outputs import PathLike, check_output, names_a_format, whole_output
from npc_dask.support.urls import shown

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr


@dataclass(frozen=True)
class _ImageFormat:
    name: str
    library: str
    write: Callable[[writers.Header, da.Array, Path], None]
    order: str
    """Its axes, slowest first."""
    lengths: str
    times: str = ""
    """The units that it knows, as it spells them."""
    has_affine: bool = False


_TIFF = _ImageFormat(
    "TIFF", "tifffile", writers.write_imagej, "tzcyx", "um micron angstrom nm mm cm inch m km", "s"
)
_GEOTIFF = _ImageFormat("GeoTIFF", "tifffile", writers.write_geotiff, "tzcyx", "m", has_affine=True)
_OME_ZARR = _ImageFormat(
    *("OME-Zarr", "zarr", writers.write_ome_zarr, "tczyx"),
    lengths="angstrom nanometer micrometer millimeter centimeter inch meter kilometer",
    times="microsecond millisecond second minute hour day",
)
_NIFTI = _ImageFormat(
    "NIfTI", "nibabel", writers.write_nifti, "tzyx", "micron mm meter", "usec msec sec", True
)
_MRC = _ImageFormat("MRC", "mrcfile", writers.write_mrc, "tzyx", "angstrom")
_FORMATS = {
    ".ome.zarr": _OME_ZARR,
    ".zarr": None,
    ".nc": None,
    **dict.fromkeys((".tif", ".tiff"), _TIFF),
    **dict.fromkeys((".nii", ".nii.gz"), _NIFTI),
    **dict.fromkeys((".mrc", ".mrcs"), _MRC),
}
_NAMES = {
    "x": ("x", "lon", "longitude", "xspace", "rlon"),
    "y": ("y", "lat", "latitude", "yspace", "rlat"),
    "c": ("c", "color", "channel", "channels", "band", "bands"),
    "z": ("z", "zspace"),
    "t": ("t", "time"),
}
_PROJECTION = "the georeferencing"


@dataclass(frozen=True)
class DatasetTarget:
    """Zarr or NetCDF, for xarray: any dimensions, with all their labels."""

    path: PathLike
    geometry: Geometry
    warnings: list[str]
    dim_order: tuple[str, ...] = ()
    is_unstacked: bool = True

    def write(self, array: xr.DataArray | xr.Dataset, *, overwrite: bool) -> None:
        import xarray as xr

        if isinstance(array, xr.DataArray):
            array = with_positions(array, self.geometry, list(map(str, array.dims))).to_dataset()
        chunks = (pair for one in array.values() for pair in one.variable.chunksizes.items())
        regular = {dim: max(sizes) or 1 for dim, sizes in chunks}
        # Labels that are in memory stay as they are, since Dask would copy them.
        labels = {name: one.variable for name, one in array.coords.items() if one.chunks is None}
        dataset = array.drop_vars(labels).chunk(regular)
        write_dataset(
            dataset.assign_coords(xr.Coordinates(labels, {})), self.path, overwrite=overwrite
        )


@dataclass(frozen=True)
class ImageTarget:
    path: PathLike
    format: _ImageFormat
    dims: Mapping[str, str]
    """The array's dimension for each of the format's axes that it has, slowest first."""
    header: writers.Header
    warnings: list[str] = field(default_factory=list)
    is_unstacked: bool = False
    """Whether samples along several dimensions keep them, as those of a spectrum image do."""

    @property
    def dim_order(self) -> tuple[str, ...]:
        return tuple(self.dims.values())

    def write(self, array: xr.DataArray | xr.Dataset, *, overwrite: bool) -> None:
        values = array.variable.transpose(*self.dims.values()).data
        values = values[tuple(slice(None) if a in self.dims else None for a in self.format.order)]
        with whole_output(self.path, overwrite=overwrite) as draft:
            self.format.write(self.header, values, draft)


Target = DatasetTarget | ImageTarget


def check_array_output(path: PathLike, *, overwrite: bool) -> None:
    """Refuse a name or a place that cannot be written, before the data is opened."""
    image = _format_of(path)
    (check_output if image else check_store_output)(path, overwrite=overwrite)
    if image:
        require(image.library, f"Writing {image.name}")


def target_for(path: PathLike, samples: Samples, *, of_loadings: bool) -> Target:
    """Where the rebuilt data goes, or the loadings. Refuse a format that cannot hold them."""
    image, source, name = _format_of(path), selected_part(samples), shown(os.fspath(path))
    geometry = source.geometry
    if image is None:
        warning = (
            f"{name} will not keep {_PROJECTION}, since CF has no words for it or pyproj is not "
            "installed: a name in .tif keeps it."
        )
        is_lost = geometry.projection is not None and not geometry.grid_mapping()
        return DatasetTarget(path, geometry, [warning] * is_lost)
    stack = "component" if of_loadings else samples.dim
    roles = _roles(image, source, samples.feature_dims, stack)
    is_unstacked = not roles and not of_loadings and fill_a_grid(samples)
    if is_unstacked and len(samples.feature_dims) == 1:
        roles = _roles(image, source, samples.stacked, *samples.feature_dims)
    if not roles:
        raise InputError(
            f"{name} is {image.name}, which cannot hold features along "
            f"{listing(samples.feature_dims)}: give a name in .zarr or .nc."
        )
    # Joined recordings have the time step of their parts.
    stored = {role: samples.dims[-1] if dim == samples.dim else dim for role, dim in roles.items()}
    axes = {role: axis for role, dim in stored.items() if (axis := even_axis(source, dim))}
    if image is _NIFTI and len(geometry.space) == 3:
        axes |= _voxel_axes(geometry, name)
    keys = _geokeys(source, stored, axes) if image is _TIFF else None
    image, bands = (_GEOTIFF if keys else image), []
    if keys and stack in samples.source.coords:
        bands = label_texts(samples.labels)
        stored = {role: dim for role, dim in stored.items() if roles[role] != stack}
    dims = {role: roles[role] for role in image.order if role in roles}
    axes = _in_known_units(image, axes)
    header = writers.Header(name.lower(), "".join(dims), axes, geometry.nifti_space, keys, bands)
    lost = " or ".join(_losses(image, header, source, stored))
    warning = f"{name} is {image.name}, and will not keep {lost}: .zarr and .nc keep more."
    return ImageTarget(path, image, dims, header, [warning] * bool(lost), is_unstacked)


def _voxel_axes(geometry: Geometry, name: str) -> dict[str, Axis]:
    """All three, since a single slice too has its place."""
    if uneven := [dim for dim in geometry.space if geometry.axes[dim].uneven is not None]:
        raise InputError(
            f"{name} is NIfTI, which needs evenly spaced voxels, and those selected along "
            f"{listing(uneven)} are not: give a name in .zarr or .nc."
        )
    return {role: geometry.axes[dim] for role, dim in zip("xyz", geometry.space, strict=True)}


def _losses(
    image: _ImageFormat, header: writers.Header, source: Source, dims: Mapping[str, str]
) -> list[str]:
    if source.geometry.projection and not header.geokeys:
        return [_PROJECTION]
    dropped = [
        dim for role, dim in dims.items() if role not in header.axes and has_positions(source, dim)
    ]
    is_turned = any(axis.step < 0 or axis.is_oblique for axis in header.axes.values())
    lost = [f"the positions along {listing(dropped)}"] * bool(dropped)
    return lost + ["the directions of the axes"] * (is_turned and not image.has_affine)


def _format_of(path: PathLike) -> _ImageFormat | None:
    """None for a data set, which any name is that promises nothing else."""
    name = shown(os.fspath(path)).rstrip("/").lower()
    if not name.endswith((".ome.tif", ".ome.tiff")):
        for suffix, image in _FORMATS.items():
            if name.endswith(suffix):
                return image
        if not names_a_format(path):
            return None
    raise InputError(
        f"{shown(os.fspath(path))} names no format that is written: end it in .zarr, .nc, .tif, "
        ".ome.zarr, .nii, .nii.gz, .mrc or .mrcs."
    )


def _roles(
    image: _ImageFormat, source: Source, picture: Mapping[str, int], stack: str
) -> dict[str, str]:
    """The dimension for each of the format's axes. Empty if the format cannot hold them."""
    space = source.geometry.space
    if image is _NIFTI and len(space) == 3 and set(picture) <= set(space):
        roles = {
            role: dim for role, dim in zip("xyz", space, strict=True) if dim in (*picture, stack)
        }
        return roles if stack in space else roles | {"t": stack}
    # By their names where those tell, and otherwise with the picture's own axes last.
    roles = {role: dim for dim in picture for role in "xycz" if dim.lower() in _NAMES[role]}
    axis = source.geometry.axes.get(stack, Axis())
    is_depth = "z" not in roles and (stack.lower() in _NAMES["z"] or is_length(axis.unit))
    rest = [dim for dim in picture if dim not in roles.values()]
    if len(picture) > 2 and not roles and picture[rest[-1]] <= 4:
        roles["c"] = rest.pop()
    roles["z" if is_depth else "t"] = stack
    for role in "xytzc":
        if role not in roles and rest:
            roles[role] = rest.pop()
    return roles if not rest and {"x", "y"} <= roles.keys() <= set(image.order) else {}


def _geokeys(source: Source, dims: Mapping[str, str], axes: Mapping[str, Axis]) -> GeoKeys | None:
    """None unless the pictures are maps on an even grid, in a projection that GeoTIFF can name."""
    if not {"x", "y"} <= axes.keys() or (axes["x"].unit or "").startswith("rad"):
        return None
    projection = source.geometry.projection
    keys = projection.as_geokeys() if projection else None
    if [kind_of_dim(source, dims[role]) for role in "xy"] == ["longitude", "latitude"]:
        return keys if keys and keys.unit == "degrees" else LONGITUDE_AND_LATITUDE
    return keys


def _in_known_units(image: _ImageFormat, axes: Mapping[str, Axis]) -> dict[str, Axis]:
    """Without the axes that measure something else than the format expects of them."""
    if image is _GEOTIFF:  # its projection has the unit, unless that is some multiple of metres
        return {role: converted(axes[role], ["m"]) or axes[role] for role in "xy"}
    units = dict.fromkeys("xyz", image.lengths) | {"t": image.times}
    found = {
        role: converted(one, units[role].split()) for role, one in axes.items() if units.get(role)
    }
    return {role: axis for role, axis in found.items() if axis}
