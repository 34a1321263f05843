"""What the tags of TIFF and GDAL say about the values: nodata, packing, palettes, orientation."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Source
from npc_dask.sources.decoding import Encoding, declared_encoding
from npc_dask.sources.files.access import open_file
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images.appearance import ALPHA, decoded_by_band

if TYPE_CHECKING:
    from tifffile import TiffPage

ORIENTATION, NODATA, GDAL_METADATA = 274, 42113, 42112
_MIN_IS_WHITE, _PALETTE = 0, 3
_ALPHAS = (1, 2)
_MOST_COLORS = 4
_BAND_FIELDS = {
    "scale": "scale_factor",
    "offset": "add_offset",
    "nodatavalue": "nodata",
    "unittype": "units",
    "description": "description",
}


def is_raster(page: TiffPage) -> bool:
    """Whether it was written for GIS programs, which follow GDAL."""
    return page.is_geotiff or NODATA in page.tags or GDAL_METADATA in page.tags


def needs_palette(page: TiffPage) -> bool:
    """In microscopy and GIS the indices are the measurements, and a palette only shows them."""
    if page.photometric != _PALETTE or page.colormap is None:
        return False
    if _shows_by_table(page) or is_raster(page):
        return False
    colors = page.colormap / max(1, int(page.colormap.max()))
    ramp = np.outer(colors[:, -1], np.linspace(0, 1, colors.shape[1]))
    return not np.allclose(colors, ramp, atol=0.005)


def must_agree(pages: list[TiffPage], location: Location) -> None:
    """The first page speaks for all, so no other may say something else."""
    names = {ORIENTATION: "orientation", NODATA: "nodata value", 262: "photometric meaning"}
    described = [page for page in pages if page.keyframe is page]
    for code, name in names.items():
        if len({page.tags.valueof(code) for page in described} - {None}) > 1:
            raise InputError(
                f"The pages of {location} differ in their {name}: save each as a file of its own."
            )


def with_meaning(image: Source, page: TiffPage, location: Location) -> Source:
    """The image with its encoding, the names of its bands, and whether it has alpha."""
    n_bands = page.samplesperpixel if "color" in image.dims else 1
    fields = _band_fields(page, location)
    shared = {"nodata": page.tags.valueof(NODATA, "")} | fields[-1]
    encodings = [declared_encoding(shared | fields[band], image.dtype) for band in range(n_bands)]
    if _is_inverted(page):
        white = 2**page.bitspersample - 1 if image.dtype.kind in "bu" else 0
        encodings = [replace(one, scale=-1.0, offset=float(white)) for one in encodings]
        note = "The TIFF stores white as 0, so its values were inverted."
        image = replace(image, notes=(*image.notes, note))
    names = [fields[band].get("description", "") for band in range(n_bands)]
    if 1 < n_bands <= _MOST_COLORS and page.extrasamples and page.extrasamples[-1] in _ALPHAS:
        image = replace(image, attrs={**image.attrs, ALPHA: is_raster(page)})
    elif n_bands > 1 and all(names) and len(set(names)) == n_bands:
        image = replace(image, coords={**image.coords, "color": Coord(("color",), np.array(names))})
    return decoded_by_band(image, encodings) if set(encodings) != {Encoding()} else image


def with_bands(image: Source) -> Source:
    """More channels than any colour has are dates or wavelengths."""
    if image.sizes.get("color", 1) <= _MOST_COLORS:
        return image
    coords = {name: coord for name, coord in image.coords.items() if name != "color"}
    if "color" in image.coords:
        coords["band"] = Coord(("band",), image.coords["color"].values)
    dims = tuple("band" if dim == "color" else dim for dim in image.dims)
    return replace(image, dims=dims, coords=coords)


def beside(location: Location, page: TiffPage, suffix: str) -> Location | None:
    """A file in which GDAL keeps more about this one. Servers are asked only about rasters."""
    if not (location.is_local or is_raster(page)):
        return None
    other = location.with_name(location.name + suffix)
    return other if other.exists() else None


def _shows_by_table(page: TiffPage) -> bool:
    return bool(page.parent.is_imagej or page.parent.is_ome or page.parent.is_lsm)


def _is_inverted(page: TiffPage) -> bool:
    if page.photometric != _MIN_IS_WHITE or 262 not in page.tags:
        return False
    # tifffile marks every array of booleans so, and true is meant to stay true.
    is_boolean = page.bitspersample == 1 and page.software.startswith("tifffile")
    return not (is_boolean or _shows_by_table(page) or is_raster(page))


def _band_fields(page: TiffPage, location: Location) -> dict[int, dict[str, str]]:
    """By band, from 0; -1 has what holds for all. The file beside the raster has the last word."""
    fields: dict[int, dict[str, str]] = defaultdict(dict)

    def keep(band: int, key: str, text: str | None) -> None:
        if key.lower() in _BAND_FIELDS and text:
            fields[band][_BAND_FIELDS[key.lower()]] = text.strip()

    if xml := page.tags.valueof(GDAL_METADATA):
        for item in ElementTree.fromstring(xml).iter("Item"):
            keep(int(item.get("sample", -1)), item.get("role", ""), item.text)
    if side := beside(location, page, ".aux.xml"):
        with open_file(side) as file:
            for band in ElementTree.parse(file).iter("PAMRasterBand"):
                for child in band:
                    keep(int(band.get("band", 1)) - 1, child.tag, child.text)
    return fields
