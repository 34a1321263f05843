"""The commonest few units, converted to join files and to write an image's axes."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.geometry import Axis

# Each unit's quantity, and how it becomes the SI one: value × factor + shift.
_UNITS = {
    r"(deg(ree)?s?|°)?(K|[kK]elvins?)": ("temperature", 1.0, 0.0),
    r"(deg(ree)?s?|°)C|(deg(ree)?s?)?[cC]elsius": ("temperature", 1.0, 273.15),
    r"(deg(ree)?s?|°)F|(deg(ree)?s?)?[fF]ahrenheit": ("temperature", 5 / 9, 459.67 * 5 / 9),
    r"Pa|[pP]ascals?": ("pressure", 1.0, 0.0),
    r"hPa|mb|mbar|millibars?": ("pressure", 100.0, 0.0),
    r"m|met(er|re)s?": ("length", 1.0, 0.0),
    r"cm|centimet(er|re)s?": ("length", 0.01, 0.0),
    r"mm|millimet(er|re)s?": ("length", 0.001, 0.0),
    r"km|kilomet(er|re)s?": ("length", 1000.0, 0.0),
    r"[uµμ]m|microns?|micromet(er|re)s?": ("length", 1e-6, 0.0),
    r"nm|nanomet(er|re)s?": ("length", 1e-9, 0.0),
    "[\u00c5\u212b]|[aA]ngstroms?": ("length", 1e-10, 0.0),
    r"in|inch(es)?": ("length", 0.0254, 0.0),
    r"[uµμ]s(ec)?|microseconds?": ("time", 1e-6, 0.0),
    r"ms(ec)?|milliseconds?": ("time", 1e-3, 0.0),
    r"s(ec)?|seconds?": ("time", 1.0, 0.0),
    r"min|minutes?": ("time", 60.0, 0.0),
    r"hr?|hours?": ("time", 3600.0, 0.0),
    r"d|days?": ("time", 86400.0, 0.0),
    r"1|fraction": ("ratio", 1.0, 0.0),
    r"%|percent": ("ratio", 0.01, 0.0),
}


def in_units_of(first: Source, source: Source) -> Source:
    """The source in the first one's units. One that names none is taken to be in them."""
    ours, theirs = source.encoding.units, first.encoding.units
    if ours is None or theirs is None or _factors(ours) == _factors(theirs):
        return source
    (kind, factor, shift), (wanted, to_factor, to_shift) = _meaning(ours), _meaning(theirs)
    if kind != wanted:
        raise InputError(
            f"{source.name} has the units {ours!r}, and {first.name} {theirs!r}: convert one, or "
            "spell the units alike if they are the same."
        )
    if (factor, shift) == (to_factor, to_shift):
        return source
    encoding = replace(
        source.encoding,
        scale=source.encoding.scale * factor / to_factor,
        offset=(source.encoding.offset * factor + shift - to_shift) / to_factor,
    )
    note = f"Files with the units {ours!r} were converted to the first one's, {theirs!r}."
    return replace(source, encoding=encoding, notes=(*source.notes, note))


def converted(axis: Axis, units: Sequence[str | None]) -> Axis | None:
    """In the nearest of these units. None if they all measure something else than it does."""
    if axis.unit is None or axis.unit in units:
        return axis
    kind, own, _ = _meaning(axis.unit)
    factors = {
        unit: own / _meaning(unit)[1] for unit in units if unit and _meaning(unit)[0] == kind
    }
    if not factors:
        return None
    unit, factor = min(factors.items(), key=lambda pair: abs(math.log(pair[1])))
    return replace(axis, step=axis.step * factor, origin=axis.origin * factor, unit=unit)


def is_length(units: str | None) -> bool:
    return _meaning(units or "")[0] == "length"


def _meaning(units: str) -> tuple[str, float, float]:
    word = re.sub(r"[ _]", "", units)
    found = (meaning for pattern, meaning in _UNITS.items() if re.fullmatch(pattern, word))
    return next(found, (units, 1.0, 0.0))


def _factors(units: str) -> list[tuple[str, int]]:
    """The same for "m/s", "m s-1" and "m s**-1"."""
    terms = re.findall(r"(/?)\s*([^\W\d]+|[%°]|[\d.]+(?:e-?\d+)?)(?:\*\*|\^)?(-?\d+)?", units)
    return sorted((name, int(power or 1) * (-1 if per else 1)) for per, name, power in terms)
