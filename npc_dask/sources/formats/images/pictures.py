"""PNG, JPEG and the like, through Pillow, and folders of pictures, which may be TIFF too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.files.access import FileReader, damaged, open_file, reading, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images.appearance import ALPHA, upright, with_alpha_settled
from npc_dask.sources.formats.images.signatures import PREVIEW_SUFFIXES
from npc_dask.sources.formats.images.stacks import (
    joined_images,
    must_be_alike,
    stack_dims,
    with_sample_dim,
)
from npc_dask.sources.formats.images.tiff import describe_tiff
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    from PIL.Image import Image

_FORMATS = ("PNG", "JPEG", "BMP", "PPM")
_ORIENTATION = 0x0112
_WITH_ALPHA = {"1": "LA", "L": "LA", "RGB": "RGBA"}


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
            converted = picture if picture.mode == self.mode else picture.convert(self.mode)
            return np.asarray(converted)[box]


def picture_source(location: Location, request: Request) -> Source:
    return with_sample_dim(with_alpha_settled(_describe_picture(location, request)), request)


def image_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    refuse_options(request, name, but=("level",))
    images = [_describe(location, request) for location in locations]
    must_be_alike(images, [image.dtype.name for image in images])
    is_mixed = len({image.sizes.get("color") for image in images}) > 1
    images = [with_alpha_settled(image, is_odd=is_mixed) for image in images]
    if len({image.shape for image in images}) > 1 and images[0].attrs.get("is_part"):
        # Only the metadata of the whole set knows which pages are channels or depths.
        whole = describe_tiff(locations[0], request)
        if math.prod(whole.shape) == sum(math.prod(image.shape) for image in images):
            dim = stack_dims(whole)[0]
            return replace(whole, name=name, sample_dim=dim, sample_dim_reason="the image's stack")
    return joined_images(images, locations, request, name)


def _describe(location: Location, request: Request) -> Source:
    if location.name.lower().endswith((".png", *PREVIEW_SUFFIXES)):
        return _describe_picture(location, request)
    return describe_tiff(location, request, alone=True)


def _describe_picture(location: Location, request: Request) -> Source:
    """From its header, with any alpha channel still in it."""
    refuse_options(request, location)
    with _open_picture(location) as picture:
        is_png = picture.format == "PNG"
        if is_png and getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{location} is an animation: save its frames as files of their own.")
        # A palette's indices are not intensities.
        mode = {"P": "RGB", "PA": "RGBA"}.get(picture.mode, picture.mode)
        clear, encoding = picture.info.get("transparency"), Encoding()
        if clear is not None and mode.startswith("I"):
            encoding = encoding.with_missing([clear])
        elif clear is not None:
            mode = _WITH_ALPHA.get(mode, mode)
        pixel = np.asarray(_library().new(mode, (1, 1)))
        shape = (picture.height, picture.width, *pixel.shape[2:])
        # For a PNG without it in the header, Pillow would decode the whole file to look further.
        has_exif = not is_png or "exif" in picture.info
        orientation = picture.getexif().get(_ORIENTATION) if has_exif else None
    dtype, deep_color = pixel.dtype, False
    if is_png and len(shape) == 3:
        with reading(location, "an image"), open_file(location) as file:
            depth, color_type = file.read(26)[24:]
        # Pillow would keep only the upper 8 of 16 bits.
        if deep_color := depth == 16:
            dtype, shape = np.dtype(np.uint16), (*shape[:2], 2 if color_type == 4 else shape[2])
    stored = Source(
        name=str(location),
        data=PictureReader(location, mode, deep_color),
        dims=("y", "x", "color")[: len(shape)],
        shape=shape,
        dtype=dtype,
        chunks=shape,
        encoding=encoding,
        attrs={ALPHA: True} if mode in ("LA", "RGBA") else {},
    )
    return upright(stored, orientation)


def _library() -> ModuleType:
    return require("PIL.Image", "Reading PNG")


@contextmanager
def _open_picture(location: Location) -> Iterator[Image]:
    pillow = _library()
    with reading(location, "an image"), open_file(location) as file:
        try:
            picture = pillow.open(file, formats=_FORMATS)
        except pillow.UnidentifiedImageError:
            raise damaged(location, "an image", "it does not begin like one") from None
        except pillow.DecompressionBombError:
            raise InputError(f"{location} is too large for Pillow: save it as TIFF.") from None
        with picture:
            yield picture
