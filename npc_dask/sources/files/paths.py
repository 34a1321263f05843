"""The files that a glob matches or a folder holds, in natural order."""

from __future__ import annotations

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from npc_dask.sources.files.locations import Location
from npc_dask.support.labels import natural_order

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_LITTER = re.compile(r"\..*|thumbs\.db|desktop\.ini", re.IGNORECASE)


def is_pattern(location: Location) -> bool:
    if location.is_local:
        levels = (Path(location.path), *Path(location.path).parents)
        return any(re.search(r"[*?\[]", one.name) and not os.path.lexists(one) for one in levels)
    # In a URL, a question mark begins the query.
    return "*" in str(location).removesuffix(f"::{location.archive}")


def matches_of(pattern: Location) -> list[Location]:
    folder = pattern.parent
    while is_pattern(folder):
        folder = folder.parent

    # fsspec's own glob passes over broken links, and over folders whose listing fails.
    if pattern.is_local:
        rest = pattern.path.removeprefix(folder.path).lstrip("/")
        names = glob.glob(rest, root_dir=folder.path, recursive=True, include_hidden=True)  # noqa: PTH207
        return _named((PurePath(name).as_posix() for name in names), folder)
    root = folder.filesystem()[1]
    return _located(pattern.ask(lambda system, path: _matches(system, root, path)), folder)


def visible_in(folder: Location) -> list[Location]:
    def listing(system: AbstractFileSystem, path: str) -> list[str]:
        if folder.is_local:  # with its broken links, which must not be passed over
            return [child.as_posix() for child in Path(path).iterdir()]
        system.invalidate_cache()
        return [entry["name"] for entry in files_below(system, path, 1)]

    return _located(folder.ask(listing), folder)


def files_below(
    system: AbstractFileSystem, path: str, depth: float = math.inf
) -> Iterator[dict[str, Any]]:
    """fsspec's descriptions of the files and folders under a path, or its error."""
    for entry in system.ls(path, detail=True):
        name = entry["name"].rstrip("/")
        # A web page also links to itself, to its parent, and to other orders of its rows.
        if name.startswith(path.rstrip("/")) and name != path.rstrip("/") and "?" not in name:
            yield {**entry, "name": name}
            if entry["type"] == "directory" and depth > 1:
                yield from files_below(system, entry["name"], depth - 1)


def _matches(system: AbstractFileSystem, folder: str, pattern: str) -> list[str]:
    from fsspec.utils import glob_translate

    depth = math.inf if "**" in pattern else pattern[len(folder) :].strip("/").count("/") + 1
    wanted = re.compile(glob_translate(pattern))
    system.invalidate_cache()
    try:
        names = [entry["name"] for entry in files_below(system, folder, depth)]
    except FileNotFoundError:
        return []
    return list(filter(wanted.match, names))


def _located(paths: Iterable[str], folder: Location) -> list[Location]:
    root = folder.filesystem()[1].rstrip("/")
    return _named((path[len(root) :].strip("/") for path in paths if path.startswith(root)), folder)


def _named(names: Iterable[str], folder: Location) -> list[Location]:
    found = (folder / name for name in sorted(set(names) - {""}, key=natural_order))
    return [one for one in found if not _LITTER.fullmatch(one.name)]
