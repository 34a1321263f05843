"""Stacks of images, in one file or over several, and which axis holds their samples."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.files.access import must_reach, shape_text
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import InflatingReader, RawReader
from npc_dask.sources.geometry import affine_of
from npc_dask.sources.views.concatenation import (
    JoinedReader,
    concatenate,
    short_names,
    slab_chunks,
    unpacked,
)
from npc_dask.sources.views.parts import with_axis
from npc_dask.sources.views.samples import named_dims
from npc_dask.support.boxes import longest_chunk

_WITHIN_A_PICTURE = ("y", "x", "color", "grayordinate")
_PREFERENCE = {"t": 0, "time": 0, "z": 2, "c": 3, "channel": 3}
_ENOUGH = 8
_SLAB_BYTES = 2**16
"""What is worth opening an uncompressed file for."""


def stack_dims(image: Source, roles: Mapping[str, str] | None = None) -> list[str]:
    """The axes beyond one picture or volume: time, pages, depth, channels, the long ones first.

    `roles` gives the usual name of axes whose type the file declares.
    """
    sizes = image.sizes
    role = {dim: (roles or {}).get(dim, dim.lower()) for dim in sizes}
    within = _volume_of(image) or _WITHIN_A_PICTURE
    stacks = [dim for dim in sizes if sizes[dim] > 1 and role[dim] not in within]
    return sorted(stacks, key=lambda dim: (sizes[dim] < _ENOUGH, _PREFERENCE.get(role[dim], 1)))


def _volume_of(image: Source) -> tuple[str, ...]:
    return image.geometry.space * (len(image.geometry.space) == 3)


def with_sample_dim(
    image: Source, request: Request, roles: Mapping[str, str] | None = None
) -> Source:
    if stacks := stack_dims(image, roles):
        return replace(image, sample_dim=stacks[0], sample_dim_reason="the image's stack")
    if request.sample_dim is not None:
        return image
    if volume := _volume_of(image):
        depth = next((dim for dim in volume if dim.startswith("z")), volume[0])
        raise InputError(
            f"{image.name} is a single volume, and so one sample: give a series, or a folder of "
            f"volumes, or sample_dim={depth!r} to take its slices as samples."
        )
    raise InputError(
        f"{image.name} is a single picture, and so one sample: give a folder or a stack of "
        "pictures, or sample_dim='y' to take its rows as samples."
    )


def joined_images(
    images: Sequence[Source], locations: Sequence[Location], request: Request, name: str
) -> Source:
    """Equal images are one sample each. Stacks of unequal length can only be a recording."""
    longest = max(images, key=lambda image: math.prod(image.shape))
    stacks = stack_dims(longest)
    unequal = [dim for dim in stacks if len({image.sizes.get(dim) for image in images}) > 1]
    if unequal:
        return recording_of(images, locations, request, name, unequal[0])
    joined = _one_a_file(images, locations, name)
    if not stacks or request.sample_dim is not None:
        return joined
    note = (
        f"Each file is one sample, with all {longest.sizes[stacks[0]]:,} of its pictures: if the "
        f'files are parts of one recording, join them with sample_dim=("file", "{stacks[0]}").'
    )
    return replace(joined, notes=(*joined.notes, note))


def joined_volumes(
    volumes: Sequence[Source], locations: Sequence[Location], request: Request, name: str
) -> Source:
    """Volumes are samples, whether a file holds one or a series."""
    stacks = stack_dims(max(volumes, key=lambda volume: math.prod(volume.shape)))
    if stacks and "file" not in named_dims(request.sample_dim):
        return recording_of(volumes, locations, request, name, stacks[0])
    # Realignment, as SPM does it, leaves each volume's small movement in its affine.
    first, *others = (affine_of(list(one.geometry.axes.values())[:3])[:3, :3] for one in volumes)
    for volume, turned in zip(volumes[1:], others, strict=True):
        if np.abs(turned - first).max() > 0.5 * np.abs(first).max():
            raise InputError(
                f"{volume.name} has its axes in other directions or steps than {volumes[0].name}: "
                "resample the images to one grid."
            )
    return _one_a_file(volumes, locations, name)


def recording_of(
    images: Sequence[Source], locations: Sequence[Location], request: Request, name: str, dim: str
) -> Source:
    """The files end to end along `dim`, with each sample's file as an annotation."""
    dims = max(images, key=lambda image: math.prod(image.shape)).dims
    axis, parts = dims.index(dim), []
    for image, label in zip(images, short_names(locations), strict=True):
        # A last file with one picture has no stack, and writers name a stack as they like.
        part = with_axis(image, axis, dim) if len(image.dims) == len(dims) - 1 else image
        if len(part.dims) == len(dims) and dim not in part.dims:
            part = replace(part, dims=(*part.dims[:axis], dim, *part.dims[axis + 1 :]))
        coords = {**part.coords, "file": Coord((dim,), np.full(part.sizes.get(dim, 1), label))}
        parts.append(
            replace(part, coords=coords, sample_dim=dim, sample_dim_reason="the recording")
        )
    return concatenate(parts, replace(request, sample_dim=dim), name)


def _one_a_file(images: Sequence[Source], locations: Sequence[Location], name: str) -> Source:
    must_be_alike(images, [image.shape for image in images])
    first = images[0]
    dtype = np.result_type(*{image.dtype for image in images}).newbyteorder("=")
    grids = [image.chunks for image in images if image.chunks]
    grids = grids or [slab_chunks(first.shape, dtype.itemsize, _SLAB_BYTES)]
    chunks = [max(map(longest_chunk, along)) for along in zip(*grids, strict=True)]
    encoding = first.encoding
    if any(image.encoding != encoding for image in images):
        images = list(map(unpacked, images))
        dtype, encoding = np.dtype(np.float64), Encoding()
    cautions = [text for image in images for text in image.warnings]
    if moved := next((one for one in images if not one.geometry.agrees_with(first.geometry)), None):
        cautions.append(
            f"{moved.name} lies elsewhere in space than {first.name}, and their pixels were "
            "matched by position: resample the images to one grid."
        )
    parts = [with_axis(image, 0, "file").data for image in images]
    return replace(
        first,
        name=name,
        data=JoinedReader(parts, [1] * len(parts), 0, dtype),
        dims=("file", *first.dims),
        shape=(len(parts), *first.shape),
        dtype=dtype,
        chunks=(1, *chunks),
        encoding=encoding,
        coords={**first.coords, "file": Coord(("file",), short_names(locations))},
        sample_dim="file",
        sample_dim_reason="one image per file",
        notes=tuple(dict.fromkeys(note for image in images for note in image.notes)),
        warnings=tuple(dict.fromkeys(cautions)),
    )


def must_be_alike(images: Sequence[Source], traits: Sequence[object]) -> None:
    common = Counter(traits).most_common(1)[0][0]
    usual = images[traits.index(common)]
    for image, trait in zip(images, traits, strict=True):
        if trait != common:
            odd, others = (f"{shape_text(one.shape)} ({one.dtype.name})" for one in (image, usual))
            raise InputError(
                f"{image.name} is {odd}, but the other images are {others}: remove it, or give "
                "every image one size and type."
            )


def raw_image(reader: RawReader, dims: tuple[str, ...]) -> Source:
    """An array that follows a header, in a file that may be gzipped as a whole."""
    location, name = reader.location, reader.location.name.lower()
    if name.endswith((".bz2", ".xz")):
        raise InputError(f"{location} is compressed, and not with gzip: decompress it first.")
    if name.endswith("gz"):
        return InflatingReader(**vars(reader)).source(dims)
    must_reach(location, reader.kind, reader.end)
    if not reader.fortran_order:
        return reader.source(dims)
    # Tiles are cut along the first axes, and here those are the ones that lie together.
    slab = slab_chunks(reader.shape[-2::-1], reader.dtype.itemsize, _SLAB_BYTES)
    return replace(reader.source(dims), chunks=(*slab[::-1], 1))
