"""The files that a glob matches or a folder holds, in natural order."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import replace

from npc_dask.sources.files.access import file_name, natural_order, reading
from npc_dask.sources.files.locations import Location

_LITTER = re.compile(r"\..*|thumbs\.db|desktop\.ini", re.IGNORECASE)


def is_pattern(location: Location) -> bool:
    if location.is_local:
        return bool(re.search(r"[*?\[]", location.path)) and not os.path.lexists(location.path)
    # In a URL, a question mark begins the query.
    return "*" in location.path.partition("?")[0]


def matches_of(pattern: Location) -> list[Location]:
    system, path = pattern.filesystem()
    with reading(pattern, "a pattern"):
        return _located(system.glob(path), pattern)


def visible_in(folder: Location) -> list[Location]:
    system, path = folder.filesystem()
    with reading(folder, "a folder"):
        return _located(system.ls(path, detail=False), folder)


def _located(paths: Iterable[str], origin: Location) -> list[Location]:
    system, _ = origin.filesystem()
    full = paths if origin.is_local else map(system.unstrip_protocol, paths)
    found = (replace(origin, path=path.rstrip("/")) for path in sorted(full, key=natural_order))
    return [one for one in found if one != origin and not _LITTER.fullmatch(file_name(one))]
