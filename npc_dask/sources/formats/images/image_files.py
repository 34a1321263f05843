"""Image files as samples, one each, labelled by file name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.files.access import FileReader, open_file, reading, refuse_options, shape_text
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images import PICTURE_SUFFIXES
from npc_dask.sources.formats.images.stack_axis import with_sample_dim
from npc_dask.sources.formats.images.tiff import describe_tiff
from npc_dask.sources.views.concatenation import JoinedReader, slab_chunks
from npc_dask.support.boxes import Box

_FORMATS = ("PNG", "JPEG", "BMP", "PPM")
_SLAB_BYTES = 2**16
"""What is worth opening an uncompressed file for."""


@dataclass
class PictureReader(FileReader):
    location: Location
    mode: str
    deep_color: bool

    workspace = 3.0

    def read(self, box: Box) -> np.ndarray:
        if self.deep_color:
            imagecodecs = require("imagecodecs", "Reading 16-bit colour PNG")
            with reading(self.location, "an image"), open_file(self.location) as file:
                return imagecodecs.png_decode(file.read())[box]
        with _open_picture(self.location) as picture:
            return np.asarray(picture if picture.mode == self.mode else picture.convert(self.mode))[
                box
            ]


@dataclass
class SampleReader(Reader):
    """One file's image, with a first axis of length one."""

    image: Reader

    def __post_init__(self) -> None:
        self.workspace = self.image.workspace

    def read(self, box: Box) -> np.ndarray:
        return self.image.read(box[1:])[None]

    def stamp(self, box: Box) -> str:
        return self.image.stamp(box[1:])

    def check(self) -> None:
        self.image.check()


def image_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    refuse_options(request, name, but=("level",))
    images = [_describe(location, request) for location in locations]
    kinds = [f"{shape_text(image.shape)} ({image.dtype.name})" for image in images]
    usual = max(dict.fromkeys(kinds), key=kinds.count)
    for image, kind in zip(images, kinds, strict=True):
        if kind != usual:
            raise InputError(
                f"{image.name} is {kind}, but the other images are {usual}: remove it, or give "
                "every image one size and type."
            )
    first = images[0]
    dtype = first.dtype.newbyteorder("=")
    decoded_whole = [image.chunks for image in images if image.chunks]
    chunks = (
        decoded_whole[0] if decoded_whole else slab_chunks(first.shape, dtype.itemsize, _SLAB_BYTES)
    )
    parts = [SampleReader(cast(Reader, image.data)) for image in images]
    return replace(
        first,
        name=name,
        data=JoinedReader(parts, [1] * len(parts), 0, dtype),
        dims=("file", *first.dims),
        shape=(len(parts), *first.shape),
        dtype=dtype,
        chunks=(1, *chunks),
        coords={**first.coords, "file": Coord(("file",), _labels(locations))},
        sample_dim="file",
        sample_dim_reason="one image a file",
    )


def picture_source(location: Location, request: Request) -> Source:
    return with_sample_dim(_describe_picture(location, request), request)


def _describe_picture(location: Location, request: Request) -> Source:
    """One PNG or the like, from its header."""
    refuse_options(request, location)
    with _open_picture(location) as picture:
        if getattr(picture, "n_frames", 1) > 1 and picture.format == "PNG":
            raise InputError(f"{location} is an animation: save its frames as files of their own.")
        # A palette's indices are not intensities.
        mode = {"P": "RGB", "PA": "RGBA"}.get(picture.mode, picture.mode)
        pixel = np.asarray(_library().new(mode, (1, 1)))
        shape = (picture.height, picture.width, *pixel.shape[2:])
        is_png = picture.format == "PNG"
    dtype, deep_color = pixel.dtype, False
    if is_png and len(shape) == 3:
        with reading(location, "an image"), open_file(location) as file:
            depth, color_type = file.read(26)[24:]
        # Pillow would keep only the upper 8 of 16 bits.
        if deep_color := depth == 16:
            dtype, shape = np.dtype(np.uint16), (*shape[:2], {2: 3, 4: 2, 6: 4}[color_type])
    return Source(
        name=str(location),
        data=PictureReader(location, mode, deep_color),
        dims=("y", "x", "color")[: len(shape)],
        shape=shape,
        dtype=dtype,
        chunks=shape,
    )


def _describe(location: Location, request: Request) -> Source:
    if str(location).lower().endswith(PICTURE_SUFFIXES):
        return _describe_picture(location, request)
    return describe_tiff(location, request, alone=True)


def _library() -> Any:
    return require("PIL.Image", "Reading PNG")


@contextmanager
def _open_picture(location: Location) -> Iterator[Any]:
    pillow = _library()
    with reading(location, "an image"), open_file(location) as file:
        try:
            picture = pillow.open(file, formats=_FORMATS)
        except pillow.UnidentifiedImageError:
            raise ValueError("it does not begin like one") from None
        except pillow.DecompressionBombError:
            raise InputError(f"{location} is too large for Pillow: save it as TIFF.") from None
        with picture:
            yield picture


def _labels(locations: Sequence[Location]) -> np.ndarray:
    """File names, with as much of their folders as differs between them."""
    paths = [PurePosixPath(str(location)).parts for location in locations]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return np.array(["/".join(parts[shared:]) for parts in paths])
