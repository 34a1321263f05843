"""Reading the pages of TIFF files that are compressed, tiled or scattered."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import require
from npc_dask.sources.base import Reader
from npc_dask.sources.files.access import must_reach, open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.support.boxes import Box, grid_shape, overlap, piece_shape, shape_of, within

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage

LARGE_PAGE = 2**23
"""Above so many bytes, a page is decoded by its strips or tiles."""


@dataclass
class PageReader(Reader):
    """It knows where each page begins, so no read walks the chain of pages.

    tifffile's Zarr view walks it whenever it is opened, which makes reading five times slower.
    """

    files: list[Location]
    pages: np.ndarray
    """Along the leading dimensions: the page's file, and the offset of its directory."""
    page_shape: tuple[int, ...]
    dtype: np.dtype
    unit: tuple[int, ...]
    """The part of a page that is decoded whole."""
    in_colors: bool = False
    """Whether each page's palette is applied, which adds a last axis."""

    def rests_on(self) -> Iterable[Location]:
        return self.files

    def read(self, box: Box) -> np.ndarray:
        leading = self.pages.ndim - 1
        pages, crop = self.pages[box[:leading]], box[leading:][: len(self.page_shape)]
        values = np.empty(shape_of(box), self.dtype)
        for number in np.unique(pages[..., 0]):
            with open_tiff(self.files[number]) as tiff:
                for index in product(*map(range, pages.shape[:-1])):
                    if pages[index][0] == number:
                        tiff.filehandle.seek(int(pages[index][1]))
                        page = _library().TiffPage(tiff, index=0)
                        if self.unit == self.page_shape:
                            part = page.asarray(maxworkers=1).reshape(self.page_shape)[crop]
                        else:
                            part = _part_of(page, crop)
                        values[index] = _palette(page)[part, box[-1]] if self.in_colors else part
        return values


def page_reader(
    pages: Sequence[TiffPage | TiffFrame],
    shape: tuple[int, ...],
    tiff: TiffFile,
    location: Location,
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
    assert model is not None
    dtype = np.dtype(model.dtype)
    leading = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) == model.size)
    places = [(numbers[path], page.offset) for path, page in zip(paths, pages, strict=True)]
    grid = np.array(places, np.int64).reshape(*shape[:leading], 2)
    unit = shape[leading:]
    if model.nbytes > LARGE_PAGE and unit == model.shape:
        segment = _segment_shape(model)
        counts = grid_shape(model.shaped, segment)
        group = piece_shape(counts, LARGE_PAGE / 8 / (math.prod(segment) * dtype.itemsize))
        lengths = np.minimum(np.multiply(segment, group), model.shaped)
        unit = tuple(int(lengths[axis]) for axis in _axes_in_use(model))
    return PageReader(files, grid, shape[leading:], dtype, unit)


@contextmanager
def open_tiff(location: Location) -> Iterator[TiffFile]:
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


def _library() -> ModuleType:
    return require("tifffile", "Reading TIFF")


def _palette(page: TiffPage) -> np.ndarray:
    """Index × colour, in 8 bits. Some writers do not stretch theirs to 16, as they should."""
    colors = np.asarray(page.colormap)
    return colors.T >> (8 if colors.max() > 255 else 0)


def _segment_shape(page: TiffPage) -> tuple[int, ...]:
    """Of a strip or tile, along tifffile's five axes: planes, depth, rows, columns, samples."""
    if page.is_tiled:
        return (1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4])
    return (1, 1, page.rowsperstrip, *page.shaped[3:])


def _axes_in_use(page: TiffPage) -> list[int]:
    return [axis for axis, size in enumerate(page.shaped) if size > 1 or axis in (2, 3)]


def _part_of(page: TiffPage, crop: Box) -> np.ndarray:
    parts = dict(zip(_axes_in_use(page), crop, strict=True))
    box, segment = tuple(parts.get(axis, slice(0, 1)) for axis in range(5)), _segment_shape(page)
    counts = grid_shape(page.shaped, segment)
    spans = [range(p.start // n, -(-p.stop // n)) for p, n in zip(box, segment, strict=True)]
    values, file = np.full(shape_of(box), page.nodata, page.dtype), page.parent.filehandle
    for place in product(*spans):
        index = int(np.ravel_multi_index(place, counts))
        if not page.databytecounts[index]:  # GDAL leaves out tiles that are all nodata
            continue
        file.seek(page.dataoffsets[index])
        packed = file.read(page.databytecounts[index])
        decoded = np.asarray(page.decode(packed, index, jpegtables=page.jpegtables)[0])[None]
        held = tuple(slice(at * n, (at + 1) * n) for at, n in zip(place, segment, strict=True))
        shared = overlap(held, box)
        values[within(shared, box)] = decoded[within(shared, held)]
    return values.reshape(shape_of(crop))
