"""A raster's map projection, in GeoTIFF's words or in CF's. pyproj translates between them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from npc_dask.errors import quietly

if TYPE_CHECKING:
    from pyproj import CRS

_MODEL, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS = 1024, 1025, 2048, 3072
_CITATION, _LINEAR_UNIT, _TEXT_TAG = 3073, 3076, 34737
_PROJECTED, _GEOGRAPHIC, _USER_DEFINED, _METRE = 1, 2, 32767, 9001
_AS_WKT = "ESRI PE String = "
"""Begins the citation in which GDAL and ArcGIS keep a projection that has no EPSG code."""


@dataclass(frozen=True)
class GeoKeys:
    """The three tags of GeoTIFF that name a projection."""

    directory: tuple[int, ...] = ()
    doubles: tuple[float, ...] = ()
    text: str = ""

    @classmethod
    def of_epsg(cls, code: int, *, is_geographic: bool) -> GeoKeys:
        model, key = (
            (_GEOGRAPHIC, _GEOGRAPHIC_CRS) if is_geographic else (_PROJECTED, _PROJECTED_CRS)
        )
        return cls((1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER_TYPE, 0, 1, 1, key, 0, 1, code))

    @classmethod
    def of_wkt(cls, wkt: str) -> GeoKeys:
        text = f"{_AS_WKT}{wkt}|"
        model, citation = (_MODEL, 0, 1, _USER_DEFINED), (_CITATION, _TEXT_TAG, len(text), 0)
        return cls((1, 1, 0, 3, *model, _RASTER_TYPE, 0, 1, 1, *citation), (), text)

    @property
    def ties_centres(self) -> bool:
        """Whether a tie point names the centre of its pixel, and not the corner."""
        return self._value(_RASTER_TYPE) == 2

    @property
    def unit(self) -> str | None:
        if self._value(_MODEL) == _GEOGRAPHIC:
            return "degrees"
        return "m" if self._value(_LINEAR_UNIT) == _METRE else None

    @property
    def definition(self) -> str | None:
        """What PROJ understands. None for a projection that is spelled out key by key."""
        is_geographic = self._value(_MODEL) == _GEOGRAPHIC
        code = self._value(_GEOGRAPHIC_CRS if is_geographic else _PROJECTED_CRS)
        if code not in (None, 0, _USER_DEFINED):
            return f"EPSG:{code}"
        cited = re.search(f"{_AS_WKT}([^|]+)", self.text)
        return cited[1] if cited else None

    def _value(self, key: int) -> int | None:
        return dict(zip(self.directory[4::4], self.directory[7::4], strict=False)).get(key)


LONGITUDE_AND_LATITUDE = GeoKeys.of_epsg(4326, is_geographic=True)


@dataclass(frozen=True)
class MapProjection:
    """It has the form that its file gave. The other is None where it cannot be translated."""

    geokeys: GeoKeys | None = None
    grid_mapping: Mapping[str, object] = field(default_factory=dict)
    name: str = "crs"
    """Of the variable that holds the grid mapping."""

    def as_geokeys(self) -> GeoKeys | None:
        if self.geokeys or not (crs := self._crs()):
            return self.geokeys
        if code := crs.to_epsg(min_confidence=90):
            return GeoKeys.of_epsg(code, is_geographic=crs.is_geographic)
        # ESRI's text has no words for a rotated pole.
        wkt = None if crs.is_geographic and crs.is_derived else crs.to_wkt("WKT1_ESRI")
        return GeoKeys.of_wkt(wkt) if wkt and wkt.isascii() else None

    def as_grid_mapping(self) -> Mapping[str, object] | None:
        if not (crs := self._crs()):
            return None
        with quietly():  # about parameters that only its crs_wkt keeps
            return crs.to_cf()

    def axis_attrs(self) -> dict[str, dict[str, str]]:
        """What CF says of a GeoTIFF's coordinates x and y, by which GIS programs know them."""
        crs = self._crs() if self.geokeys else None
        return {one["axis"].lower(): one for one in crs.cs_to_cf() if "axis" in one} if crs else {}

    def _crs(self) -> CRS | None:
        try:
            from pyproj import CRS

            if self.geokeys:
                return CRS(self.geokeys.definition)
            return CRS.from_cf(dict(self.grid_mapping))
        except (ImportError, RuntimeError, LookupError, TypeError, ValueError):
            return None  # the writer says that the projection is lost
