"""TIFF files: plain, ImageJ, OME and GeoTIFF, with any number of pages."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from html import unescape
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import (
    chosen_level,
    damaged,
    must_reach,
    refuse_options,
    shape_text,
)
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.images import tiff_tags
from npc_dask.sources.formats.images.appearance import masked, upright, with_alpha_settled
from npc_dask.sources.formats.images.stacks import stack_dims, with_sample_dim
from npc_dask.sources.formats.images.tiff_geometry import tiff_geometry
from npc_dask.sources.formats.images.tiff_pages import open_tiff, page_reader

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

_DESCRIPTION = 270
_DIMS = {"S": "color", "I": "page", "Q": "page", "R": "position"}


def tiff_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("level",))
    image = with_alpha_settled(describe_tiff(location, request))
    if not stack_dims(image) and request.sample_dim != "color":
        image = tiff_tags.with_bands(image)
    return with_sample_dim(image, request)


def describe_tiff(location: Location, request: Request, *, alone: bool = False) -> Source:
    """The file's image, with any alpha channel still in it.

    `alone` ignores the other files that its metadata may draw on.
    """
    with open_tiff(location) as tiff:
        _must_be_whole(tiff, location)
        is_part = len(set(re.findall('FileName="([^"]*)"', tiff.ome_metadata or ""))) > 1
        if alone and is_part:
            vars(tiff).update(is_ome=False, is_mmstack=False, is_imagej=False)
        series = _series(tiff, request, location)
        page = series[0].keyframe
        image = _stored(series, tiff, location)
        coords = _channels(tiff.ome_metadata, image.sizes)
        image = replace(
            image, coords=coords, geometry=tiff_geometry(tiff, page), attrs={"is_part": is_part}
        )
        image = tiff_tags.with_meaning(image, page, location)
        if mask := _mask(image, page, tiff, location):
            image = masked(image, mask)
        return upright(image, page.tags.valueof(tiff_tags.ORIENTATION))


def _series(tiff: TiffFile, request: Request, location: Location) -> list[TiffPageSeries]:
    """Those that hold the image, at the wanted level: neither thumbnails nor masks."""
    # tifffile would compare only a few pages, and take a smaller one for a lower resolution.
    tiff.is_uniform = False
    if tiff.series[0].kind == "generic":
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        _must_be_alike(pages, "Page", location)
        tiff_tags.must_agree(pages, location)
    _must_be_filled(tiff, location)
    series = [one for one in tiff.series if not (one.keyframe.is_reduced or one.keyframe.is_mask)]
    series = series or list(tiff.series)
    tiff_tags.must_agree([one.keyframe for one in series], location)
    level = chosen_level(request, [one.shape for one in series[0].levels], location)
    return [one.levels[min(level, len(one.levels) - 1)] for one in series]


def _stored(series: list[TiffPageSeries], tiff: TiffFile, location: Location) -> Source:
    first = series[0]
    in_colors = tiff_tags.needs_palette(first.keyframe)
    is_alone = len(series) == 1 and not first.is_multifile
    if is_alone and first.dataoffset is not None and not in_colors:
        dtype = first.dtype.newbyteorder(tiff.byteorder)
        raw = RawReader(location, "TIFF", first.dataoffset, first.shape, dtype)
        must_reach(location, "TIFF", raw.end)
        return raw.source(_dims(first.axes))
    axes, shape, pages = _stack(series, location)
    reader = page_reader(pages, shape, tiff, location)
    chunks = (1,) * (len(shape) - len(reader.unit)) + reader.unit
    if in_colors:
        reader = replace(reader, in_colors=True, dtype=np.dtype(np.uint8))
        axes, shape, chunks = axes + "S", (*shape, 3), (*chunks, 3)
    return Source(str(location), reader, _dims(axes), shape, reader.dtype, chunks)


def _mask(image: Source, page: TiffPage, tiff: TiffFile, location: Location) -> Source | None:
    """The raster's own mask, which is a further page or a file beside it."""
    if set(image.dims) - {"y", "x", "color"}:
        return None
    if side := tiff_tags.beside(location, page, ".msk"):
        with open_tiff(side) as masks:
            return _fitting_mask([one.aspage() for one in masks.pages], image, masks, side)
    pages = [one.aspage() for one in tiff.pages]
    return _fitting_mask([one for one in pages if one.is_mask], image, tiff, location)


def _fitting_mask(
    pages: list[TiffPage], image: Source, tiff: TiffFile, location: Location
) -> Source | None:
    for page in pages:
        dims = _dims(page.axes)
        shared = {dim: size for dim, size in image.sizes.items() if dim in dims}
        if (tuple(shared), tuple(shared.values())) == (dims, page.shape):
            reader = page_reader([page], page.shape, tiff, location)
            return Source(str(location), reader, dims, page.shape, reader.dtype)
    if pages:
        raise InputError(f"The mask in {location} does not fit the image: leave out level=.")
    return None


def _must_be_whole(tiff: TiffFile, location: Location) -> None:
    """tifffile would take the pages before a break in their chain for the whole file."""
    n_pages = len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if not n_pages or tiff.filehandle.read(tiff.tiff.offsetsize) != struct.pack(
        tiff.tiff.offsetformat, 0
    ):
        raise damaged(location, "TIFF", f"it breaks off after {n_pages:,} pages")
    if not tiff.pages[-1].dataoffsets:
        raise damaged(location, "TIFF", f"page {n_pages:,} is blank")
    # OME's description comes last, and tifffile would go on without the axes that it names.
    layout, file = tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.first.offset)
    (n_tags,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    tag_format = layout.tagformat1 + layout.tagformat2[1:]
    tags = struct.iter_unpack(tag_format, file.read(n_tags * layout.tagsize))
    for code, _, length, place in tags:
        if code == _DESCRIPTION and length > layout.offsetsize:
            must_reach(location, "TIFF", struct.unpack(layout.offsetformat, place)[0] + length)
    if tiff.is_imagej and n_pages == 1:
        # A large ImageJ stack describes only its first page.
        page, n_images = tiff.pages.first, (tiff.imagej_metadata or {}).get("images", 1)
        if page.is_final and n_images > page.samplesperpixel:
            must_reach(location, "TIFF", page.dataoffsets[0] + n_images * page.nbytes)


def _must_be_filled(tiff: TiffFile, location: Location) -> None:
    """tifffile would make do with fewer pages than the description declares."""
    first, declared = tiff.pages.first, 0
    if len(tiff.pages) == 1:  # programs that split a stack copy its description to each file
        return
    if tiff.is_shaped and (shape := re.search(r'"shape": \[([\d, ]+)]', first.description)):
        declared = math.prod(map(int, shape[1].split(",")))
    elif tiff.is_imagej:
        declared = (
            (tiff.imagej_metadata or {}).get("images", 0) * first.size // first.samplesperpixel
        )
    if declared > sum(one.size for one in tiff.series):
        raise damaged(location, "TIFF", "it has fewer pages than its description declares")


def _stack(
    series: list[TiffPageSeries], location: Location
) -> tuple[str, tuple[int, ...], list[TiffPage | TiffFrame]]:
    """The axes, shape and pages of all series as one. Each call of a writer may begin a series."""
    first, pages = series[0], [page for one in series for page in one if page is not None]
    if len(pages) < sum(map(len, series)):
        raise damaged(location, "TIFF", "a page or a file that its metadata lists is missing")
    if len(series) == 1:
        return first.axes, first.shape, pages
    parts: Sequence[TiffPage | TiffPageSeries] = series
    if all(one.axes.removesuffix(one.keyframe.axes) in ("", "I", "Q") for one in series):
        pages.sort(key=lambda page: page.treeindex)
        parts = [page.keyframe for page in pages if page.keyframe is not None]
    _must_be_alike(parts, "Series" if parts is series else "Page", location)
    return "I" + parts[0].axes, (len(parts), *parts[0].shape), pages


def _must_be_alike(
    parts: Sequence[TiffPage | TiffPageSeries], noun: str, location: Location
) -> None:
    kinds = [f"{shape_text(part.shape)} ({part.dtype})" for part in parts]
    for number, kind in enumerate(kinds, 1):
        if kind != kinds[0]:
            raise InputError(
                f"{noun} {number:,} of {location} is {kind}, but the first is {kinds[0]}: give "
                "images of one size and type."
            )


def _dims(axes: str) -> tuple[str, ...]:
    names = [_DIMS.get(axis, axis.lower()) for axis in axes]
    return tuple(f"{name}_{i}" if name in names[:i] else name for i, name in enumerate(names))


def _channels(ome_xml: str | None, sizes: dict[str, int]) -> dict[str, Coord]:
    names = re.findall(r'<(?:\w+:)?Channel\b[^>]*\sName="([^"]*)"', ome_xml or "")
    names = list(dict.fromkeys(map(unescape, names)))
    return {"c": Coord(("c",), np.array(names))} if len(names) == sizes.get("c") else {}
