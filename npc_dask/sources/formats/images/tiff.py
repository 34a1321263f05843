"""TIFF files: plain, ImageJ and OME, with any number of pages."""

from __future__ import annotations

import logging
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from html import unescape
from itertools import product
from typing import Any

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.files.access import (
    chosen_level,
    damaged,
    must_reach,
    open_file,
    reading,
    refuse_options,
    shape_text,
)
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.images.stack_axis import with_sample_dim
from npc_dask.support.boxes import Box, shape_of

_DESCRIPTION = 270
_DIMS = {"S": "color", "I": "page", "Q": "page", "R": "position"}


@dataclass
class PageReader(Reader):
    """Decodes whole pages. It knows where each begins, so no read walks the chain of pages.

    tifffile's Zarr view walks it whenever it is opened, which makes reading five times slower.
    """

    files: list[Location]
    pages: np.ndarray
    """Along the leading dimensions: the page's file, and the offset of its directory."""
    page_shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, box: Box) -> np.ndarray:
        leading = self.pages.ndim - 1
        pages, crop = self.pages[box[:leading]], box[leading:]
        values = np.empty(shape_of(box), self.dtype)
        tifffile = _library()
        for number in np.unique(pages[..., 0]):
            with _open(self.files[number]) as tiff:
                for index in product(*map(range, pages.shape[:-1])):
                    if pages[index][0] == number:
                        tiff.filehandle.seek(int(pages[index][1]))
                        page = tifffile.TiffPage(tiff, index=0).asarray(maxworkers=1)
                        values[index] = page.reshape(self.page_shape)[crop]
        return values

    def stamp(self, box: Box) -> str:
        return file_stamp(*self.files)

    def check(self) -> None:
        for file in self.files:
            file.must_exist()


def tiff_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("level",))
    return with_sample_dim(describe_tiff(location, request), request)


def describe_tiff(location: Location, request: Request, *, alone: bool = False) -> Source:
    """The file's image. `alone` ignores the other files that OME metadata may draw on."""
    with _open(location) as tiff:
        _must_be_whole(tiff, location)
        if alone and len(set(re.findall('FileName="([^"]*)"', tiff.ome_metadata or ""))) > 1:
            tiff.is_ome = False
        # tifffile would compare only a few pages, and take a smaller one for a lower resolution.
        tiff.is_uniform = False
        if tiff.series[0].kind == "generic":
            pages = [page.aspage() for page in tiff.pages]
            _must_be_alike([page for page in pages if not page.is_reduced], "Page", location)
        series = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
        level = chosen_level(request, [one.shape for one in series[0].levels], location)
        series = [one.levels[min(level, len(one.levels) - 1)] for one in series]
        first = series[0]
        dtype, chunks = first.dtype, None
        reader: Reader
        if len(series) == 1 and first.dataoffset is not None and not first.is_multifile:
            axes, shape, dtype = first.axes, first.shape, dtype.newbyteorder(tiff.byteorder)
            must_reach(location, "TIFF", first.dataoffset + first.nbytes)
            reader = RawReader(location, "TIFF", first.dataoffset, shape, dtype)
        else:
            axes, shape, pages = _stack(series, location)
            reader = _page_reader(pages, shape, tiff, location)
            chunks = (1,) * (len(shape) - len(reader.page_shape)) + reader.page_shape
        dims = _dims(axes)
        coords = _channels(tiff.ome_metadata, dict(zip(dims, shape, strict=True)))
    return Source(str(location), reader, dims, shape, dtype, chunks, coords=coords)


def _library() -> Any:
    return require("tifffile", "Reading TIFF")


@contextmanager
def _open(location: Location) -> Iterator[Any]:
    tifffile = _library()

    # tifffile logs damage and carries on; here damage is looked for, and is an error.
    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        with (
            reading(location, "TIFF"),
            open_file(location) as file,
            tifffile.TiffFile(file) as tiff,
        ):
            yield tiff
    finally:
        logger.removeFilter(drop)


def _must_be_whole(tiff: Any, location: Location) -> None:
    """tifffile would take the pages before a break in their chain for the whole file."""
    n_pages = len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if not n_pages or tiff.filehandle.read(tiff.tiff.offsetsize) != struct.pack(
        tiff.tiff.offsetformat, 0
    ):
        raise damaged(location, "TIFF", f"it breaks off after {n_pages:,} pages")
    # OME's description comes last, and tifffile would go on without the axes that it names.
    layout, file = tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.first.offset)
    (n_tags,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    tags = struct.iter_unpack(layout.tagheaderformat, file.read(n_tags * layout.tagsize))
    for code, _, length, place in tags:
        if code == _DESCRIPTION and length > layout.offsetsize:
            must_reach(location, "TIFF", struct.unpack(layout.offsetformat, place)[0] + length)
    if tiff.is_imagej and n_pages == 1:
        # A large ImageJ stack describes only its first page.
        page, n_images = tiff.pages.first, (tiff.imagej_metadata or {}).get("images", 1)
        if page.is_final and n_images > page.samplesperpixel:
            must_reach(location, "TIFF", page.dataoffsets[0] + n_images * page.nbytes)


def _stack(series: list[Any], location: Location) -> tuple[str, tuple[int, ...], list[Any]]:
    """The axes, shape and pages of all series as one. Each call of a writer may begin a series."""
    first, pages = series[0], [page for one in series for page in one]
    if any(page is None for page in pages):
        raise damaged(location, "TIFF", "a page or a file that its metadata lists is missing")
    if len(series) == 1:
        return first.axes, first.shape, pages
    parts = series
    if all(one.axes.removesuffix(one.keyframe.axes) in ("", "I", "Q") for one in series):
        pages.sort(key=lambda page: page.treeindex)
        parts = [page.keyframe for page in pages]
    _must_be_alike(parts, "Series" if parts is series else "Page", location)
    return "I" + parts[0].axes, (len(parts), *parts[0].shape), pages


def _must_be_alike(parts: list[Any], noun: str, location: Location) -> None:
    kinds = [f"{shape_text(part.shape)} ({part.dtype})" for part in parts]
    for number, kind in enumerate(kinds, 1):
        if kind != kinds[0]:
            raise InputError(
                f"{noun} {number:,} of {location} is {kind}, but the first is {kinds[0]}: give "
                "images of one size and type."
            )


def _page_reader(
    pages: list[Any], shape: tuple[int, ...], tiff: Any, location: Location
) -> PageReader:
    paths = [
        location.path if page.parent is tiff else page.parent.filehandle.path for page in pages
    ]
    numbers = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    ends = dict.fromkeys(numbers, 0)
    for path, page in zip(paths, pages, strict=True):
        extents = zip(page.dataoffsets, page.databytecounts, strict=True)
        ends[path] = max(ends[path], *map(sum, extents))
    files = [replace(location, path=path) for path in numbers]
    for file in files:
        must_reach(file, "TIFF", ends[file.path])
    model = pages[0].keyframe
    leading = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) == model.size)
    places = [(numbers[path], page.offset) for path, page in zip(paths, pages, strict=True)]
    grid = np.array(places, np.int64).reshape(*shape[:leading], 2)
    return PageReader(files, grid, shape[leading:], model.dtype)


def _dims(axes: str) -> tuple[str, ...]:
    names = [_DIMS.get(axis, axis.lower()) for axis in axes]
    return tuple(f"{name}_{i}" if name in names[:i] else name for i, name in enumerate(names))


def _channels(ome_xml: str | None, sizes: dict[str, int]) -> dict[str, Coord]:
    names = re.findall(r'<(?:\w+:)?Channel\b[^>]*\sName="([^"]*)"', ome_xml or "")
    names = list(dict.fromkeys(map(unescape, names)))
    return {"c": Coord(("c",), np.array(names))} if len(names) == sizes.get("c") else {}
