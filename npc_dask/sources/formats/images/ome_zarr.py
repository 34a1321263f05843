"""OME-Zarr images, versions 0.1 to 0.5."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import chosen_level, damaged
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images.stacks import with_sample_dim
from npc_dask.sources.formats.zarr.zarr_reader import ZarrReader, members_of
from npc_dask.sources.geometry import Geometry, geometry_of, if_legible, stated_axis

_Axes = Sequence[str | Mapping[str, str]]


def is_ome_zarr(node: zarr.Array | zarr.Group) -> bool:
    metadata = _metadata(node) if isinstance(node, zarr.Group) else {}
    # Pyramids of maps also have "multiscales", but as a mapping.
    is_image = isinstance(metadata.get("multiscales"), list)
    return is_image or any(key in metadata for key in ("bioformats2raw.layout", "plate", "well"))


def ome_zarr_source(root: zarr.Group, request: Request, location: Location | None) -> Source:
    name = str(location or "an OME-Zarr group")
    path, image = _chosen_image(root, request, name)
    metadata = _metadata(image)
    try:
        multiscale = metadata["multiscales"][0]
        paths = [str(dataset["path"]) for dataset in multiscale["datasets"]]
        systems = multiscale.get("coordinateSystems") or [multiscale]
        axes = systems[0].get("axes", "tczyx")
        dims = tuple(axis if isinstance(axis, str) else str(axis["name"]) for axis in axes)
    except (LookupError, TypeError) as error:
        raise damaged(name, "OME-Zarr", f"its multiscales lack {error}") from None
    levels = [image.get(level) for level in paths]
    # A store that kept only its coarser levels may be asked for one by its old number.
    if str(request.level) in paths and request.level not in range(len(paths)):
        request = replace(request, level=paths.index(str(request.level)))
    level = chosen_level(request, [getattr(array, "shape", ()) for array in levels], name)
    array = levels[level]
    if not isinstance(array, zarr.Array) or array.ndim != len(dims):
        raise damaged(
            name, "OME-Zarr", f"level {level} has no array of {len(dims)} axes at {paths[level]!r}"
        )
    sizes = dict(zip(dims, array.shape, strict=True))
    channels = [str(one.get("label", "")) for one in metadata.get("omero", {}).get("channels", [])]
    roles = _roles(axes)
    channel = next((dim for dim in dims if roles.get(dim) == "c"), "c")
    has_names = all(channels) and len(channels) == sizes.get(channel)
    reader = ZarrReader(array, location)
    source = Source(
        name=name,
        data=reader,
        dims=dims,
        shape=array.shape,
        dtype=array.dtype,
        chunks=reader.chunks,
        coords={channel: Coord((channel,), np.array(channels))} if has_names else {},
        variable=path or None,
        geometry=_geometry(multiscale, level, dims, axes),
        notes=(f"Resolution level {level} of {len(levels)}, where 0 is the finest.",)
        * (len(levels) > 1),
    )
    return with_sample_dim(source, request, roles)


@if_legible
def _geometry(
    multiscale: Mapping[str, Any], level: int, dims: Sequence[str], axes: _Axes
) -> Geometry:
    """The level's own transformations come first, and then those that all levels share."""
    steps, origins = np.ones(len(dims)), np.zeros(len(dims))
    for holder in (multiscale["datasets"][level], multiscale):
        for move in holder.get("coordinateTransformations") or ():
            if len(scale := move.get("scale", ())) == len(dims):
                steps, origins = steps * scale, origins * scale
            elif len(shift := move.get("translation", ())) == len(dims):
                origins = origins + shift
    units = [None if isinstance(axis, str) else axis.get("unit") for axis in axes]
    return geometry_of(dict(zip(dims, map(stated_axis, steps, origins, units), strict=True)))


def _roles(axes: _Axes) -> dict[str, str]:
    """The usual name of each axis that declares its type. The last two in space are the picture."""
    types = {str(axis["name"]): axis.get("type") for axis in axes if not isinstance(axis, str)}
    space = [dim for dim, kind in types.items() if kind == "space"]
    is_usual = sorted(dim.lower() for dim in space) == ["x", "y", "z"]
    roles = {} if is_usual else dict(zip(reversed(space), "xyz", strict=False))
    return roles | {dim: kind[0] for dim, kind in types.items() if kind in ("time", "channel")}


def _metadata(group: zarr.Group) -> Mapping[str, Any]:
    attrs: dict[str, Any] = dict(group.attrs)
    return attrs["ome"] if isinstance(attrs.get("ome"), Mapping) else attrs


def _chosen_image(root: zarr.Group, request: Request, name: str) -> tuple[str, zarr.Group]:
    """`variable` is the path of an image: one of a plate or a collection, or a label image."""
    path = (request.variable or "").strip("/")
    image = root.get(path) if path else root
    if isinstance(image, zarr.Group) and "multiscales" in _metadata(image):
        return path, image
    images = _images(root, "")
    if not path and len(images) == 1:
        return next(iter(images.items()))
    if path and list(images) == [""]:
        raise InputError(
            f"{name} has no image {path!r}: leave out variable=, and choose a resolution with "
            "level= or a channel with select=."
        )
    raise InputError(
        f"{name} holds {len(images):,} images: choose one of {listing(images)} with variable=."
    )


def _images(group: zarr.Group, path: str) -> dict[str, zarr.Group]:
    if "multiscales" in _metadata(group):
        return {path: group}
    images: dict[str, zarr.Group] = {}
    for name, member in members_of(group):
        if isinstance(member, zarr.Group):
            images |= _images(member, f"{path}/{name}".lstrip("/"))
    return images
