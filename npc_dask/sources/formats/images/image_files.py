"""Several image files: one sample each, or the parts of one recording."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.files.access import refuse_options, shape_text
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images.appearance import with_alpha_settled
from npc_dask.sources.formats.images.pictures import describe_picture
from npc_dask.sources.formats.images.signatures import PREVIEW_SUFFIXES
from npc_dask.sources.formats.images.stack_axis import stack_dims
from npc_dask.sources.formats.images.tiff import describe_tiff
from npc_dask.sources.views.concatenation import (
    DecodedReader,
    JoinedReader,
    NewAxis,
    concatenate,
    short_names,
    slab_chunks,
    with_axis,
)
from npc_dask.sources.views.samples import named_dims
from npc_dask.support.boxes import longest_chunk

_SLAB_BYTES = 2**16
"""What is worth opening an uncompressed file for."""


def image_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    refuse_options(request, name, but=("level",))
    images = [_describe(location, request) for location in locations]
    _must_be_alike(images, [image.dtype.name for image in images])
    is_mixed = len({_sizes(image).get("color") for image in images}) > 1
    images = [with_alpha_settled(image, is_odd=is_mixed) for image in images]
    if len({image.shape for image in images}) > 1 and images[0].attrs.get("is_part"):
        # Only the metadata of the whole set knows which pages are channels or depths.
        whole = describe_tiff(locations[0], request)
        if math.prod(whole.shape) == sum(math.prod(image.shape) for image in images):
            dim = stack_dims(whole)[0]
            return replace(whole, name=name, sample_dim=dim, sample_dim_reason="the image's stack")
    return joined_images(images, locations, request, name)


def joined_images(
    images: Sequence[Source], locations: Sequence[Location], request: Request, name: str
) -> Source:
    """Equal images are one sample each. Stacks of unequal length can only be a recording."""
    longest = max(images, key=lambda image: math.prod(image.shape))
    stacks = stack_dims(longest)
    uneven = [dim for dim in stacks if len({_sizes(image).get(dim) for image in images}) > 1]
    if uneven:
        return recording_of(images, locations, request, name, uneven[0])
    joined = _one_a_file(images, locations, name)
    if not stacks or request.sample_dim is not None:
        return joined
    note = (
        f"Each file is one sample, with all {_sizes(longest)[stacks[0]]:,} of its pictures: if the "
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
    joined = _one_a_file(volumes, locations, name)
    # Realignment, as SPM does it, leaves each volume's small movement in its affine.
    first, affine = volumes[0], volumes[0].attrs["affine"]
    shifted = [v for v in volumes if not np.allclose(v.attrs["affine"], affine, atol=1e-3, rtol=0)]
    for volume in shifted:
        turn = np.abs(volume.attrs["affine"] - affine)[:3, :3].max()
        if turn > 0.5 * np.abs(affine[:3, :3]).max():
            raise InputError(
                f"{volume.name} has its axes in other directions or steps than {first.name}: "
                "resample the images to one grid."
            )
    doubts = [
        f"{volume.name} lies elsewhere in space than {first.name}, and voxels were matched by "
        "position: resample the images to one grid."
        for volume in shifted[:1]
    ]
    return replace(joined, warnings=(*joined.warnings, *doubts))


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
        coords = {**part.coords, "file": Coord((dim,), np.full(_sizes(part).get(dim, 1), label))}
        parts.append(
            replace(part, coords=coords, sample_dim=dim, sample_dim_reason="the recording")
        )
    return concatenate(parts, replace(request, sample_dim=dim), name)


def _one_a_file(images: Sequence[Source], locations: Sequence[Location], name: str) -> Source:
    _must_be_alike(images, [image.shape for image in images])
    first = images[0]
    dtype = np.result_type(*{image.dtype for image in images}).newbyteorder("=")
    grids = [image.chunks for image in images if image.chunks]
    grids = grids or [slab_chunks(first.shape, dtype.itemsize, _SLAB_BYTES)]
    chunks = [max(map(longest_chunk, along)) for along in zip(*grids, strict=True)]
    readers, encoding = [cast(Reader, image.data) for image in images], first.encoding
    if any(image.encoding != encoding for image in images):
        readers = [DecodedReader(r, one.encoding) for r, one in zip(readers, images, strict=True)]
        dtype, encoding = np.dtype(np.float64), Encoding()
    parts = [NewAxis(reader, 0) for reader in readers]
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
        sample_dim_reason="one image a file",
        notes=tuple(dict.fromkeys(note for image in images for note in image.notes)),
        warnings=tuple(dict.fromkeys(text for image in images for text in image.warnings)),
    )


def _must_be_alike(images: Sequence[Source], traits: Sequence[object]) -> None:
    common = Counter(traits).most_common(1)[0][0]
    usual = images[traits.index(common)]
    for image, trait in zip(images, traits, strict=True):
        if trait != common:
            odd, others = (f"{shape_text(one.shape)} ({one.dtype.name})" for one in (image, usual))
            raise InputError(
                f"{image.name} is {odd}, but the other images are {others}: remove it, or give "
                "every image one size and type."
            )


def _sizes(image: Source) -> dict[str, int]:
    return dict(zip(image.dims, image.shape, strict=True))


def _describe(location: Location, request: Request) -> Source:
    if location.name.lower().endswith((".png", *PREVIEW_SUFFIXES)):
        return describe_picture(location, request)
    return describe_tiff(location, request, alone=True)
