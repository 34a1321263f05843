"""Where a TIFF's pixels lie: by GeoTIFF's tags, OME's or ImageJ's words, or its resolution."""

from __future__ import annotations

import re
from dataclasses import replace
from html import unescape
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.geometry import (
    Axis,
    Geometry,
    geometry_of,
    if_legible,
    placed_axes,
    stated_axis,
)
from npc_dask.sources.map_projections import GeoKeys, MapProjection

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION = 33550, 33922, 34264
KEY_DIRECTORY, KEY_DOUBLES, KEY_TEXT = 34735, 34736, 34737
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_SCREEN_DPI = (1, 72, 96)
"""What programs write when they know nothing."""


@if_legible
def tiff_geometry(tiff: TiffFile, level: TiffPage) -> Geometry:
    """At the resolution of this page. Only the finest one has the tags."""
    page = tiff.series[0].keyframe
    if any(code in page.tags for code in (TIE_POINTS, TRANSFORMATION)):
        finest = _on_a_map(page)
    else:
        finest = geometry_of(_ome_axes(tiff.ome_metadata or "") or _calibration(tiff, page))
    factors = {"y": page.imagelength / level.imagelength, "x": page.imagewidth / level.imagewidth}
    axes = {dim: axis.binned(factors.get(dim, 1)) for dim, axis in finest.axes.items()}
    return replace(finest, axes=axes)


def _on_a_map(page: TiffPage) -> Geometry:
    def numbers(code: int) -> tuple:
        return tuple(np.ravel(page.tags.valueof(code, ())).tolist())

    keys = GeoKeys(numbers(KEY_DIRECTORY), numbers(KEY_DOUBLES), page.tags.valueof(KEY_TEXT, ""))
    scale, tie, affine = numbers(PIXEL_SCALE), numbers(TIE_POINTS), np.zeros((4, 4))
    if len(scale) >= 2 and len(tie) >= 6:
        affine[0, 0], affine[1, 1] = scale[0], -scale[1]
        affine[:2, 3] = tie[3:5] - affine[:2, :2] @ tie[:2]
    elif len(matrix := numbers(TRANSFORMATION)) == 16:
        affine[:2] = np.reshape(matrix, (4, 4))[:2]
    if not keys.ties_centres:
        affine[:2, 3] += affine[:2, :2] @ (0.5, 0.5)
    # Control points alone give no axes, and a writer then says that the place is lost.
    return Geometry(placed_axes("xy", affine, keys.unit), MapProjection(keys))


def _ome_axes(xml: str) -> dict[str, Axis | None]:
    pixels = re.search(r"<(?:\w+:)?Pixels\b[^>]*", xml)
    said = dict(re.findall(r'(\w+)="([^"]*)"', pixels[0])) if pixels else {}
    fields = {dim: (f"PhysicalSize{dim.upper()}", "um") for dim in "xyz"}
    return {
        dim: stated_axis(said[name], unit=unescape(said.get(f"{name}Unit", unit)))
        for dim, (name, unit) in (fields | {"t": ("TimeIncrement", "s")}).items()
        if name in said
    }


def _calibration(tiff: TiffFile, page: TiffPage) -> dict[str, Axis | None]:
    said = tiff.imagej_metadata or {}
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    if "unit" not in said and unit == "inch" and round(page.resolution[0]) in _SCREEN_DPI:
        unit, steps = None, {}
    else:
        steps = {dim: 1 / count for dim, count in zip("xy", page.resolution, strict=True) if count}
    if "spacing" in said or "unit" in said:
        steps["z"] = said.get("spacing", 1)
    axes = {"t": stated_axis(said.get("finterval"), unit=said.get("tunit", "s"))}
    for dim, step in steps.items():
        own = str(said.get(f"{dim}unit", said.get("unit", unit or ""))).replace(r"\u00B5", "u")
        axis = stated_axis(step, unit=None if own.startswith("pixel") else own)
        # ImageJ gives the pixel at which a position is 0.
        if axis and isinstance(pixel := said.get(f"{dim}origin"), int | float):
            axis = replace(axis, origin=-pixel * axis.step)
        axes[dim] = axis
    return axes
