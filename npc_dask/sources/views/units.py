"""Files that are joined must measure in one unit. The commonest few are converted."""

from __future__ import annotations

import re
from dataclasses import replace

from npc_dask.errors import InputError
from npc_dask.sources.base import Source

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


def _meaning(units: str) -> tuple[str, float, float]:
    word = re.sub(r"[ _]", "", units)
    found = (meaning for pattern, meaning in _UNITS.items() if re.fullmatch(pattern, word))
    return next(found, (units, 1.0, 0.0))


def _factors(units: str) -> list[tuple[str, int]]:
    """The same for "m/s", "m s-1" and "m s**-1"."""
    terms = re.findall(r"(/?)\s*([^\W\d]+|[%°]|[\d.]+(?:e-?\d+)?)(?:\*\*|\^)?(-?\d+)?", units)
    return sorted((name, int(power or 1) * (-1 if per else 1)) for per, name, power in terms)
