"""From what the user typed to the files that it means: globs, folders and PLINK prefixes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import replace

from npc_dask.errors import InputError, PathError, listing
from npc_dask.sources.files.access import file_name, natural_order, reading
from npc_dask.sources.files.locations import Location

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
IMAGE_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".png")
OTHER_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".bmp", ".pgm", ".ppm")
_FAMILIES = (IMAGE_SUFFIXES, OTHER_IMAGE_SUFFIXES, (".bed",), (".vcz",), (".nc", ".nc4", ".cdf"))
"""What a folder can stand for."""
_LITTER = re.compile(r"\..*|thumbs\.db|desktop\.ini|.*\.(bim|fam)", re.IGNORECASE)


def expand(location: Location) -> tuple[list[Location], tuple[str, ...]]:
    """The files or stores that a path stands for, and a note on those that were passed over."""
    system, path = location.filesystem()
    # In a URL, a question mark begins the query.
    is_pattern = re.search(r"[*?\[]" if location.is_local else r"^[^?]*\*", location.path)
    if is_pattern and not (location.is_local and os.path.lexists(path)):
        with reading(location, "a pattern"):
            found = _located(system.glob(path), location)
        if not found:
            raise PathError(f"No file matches {location}: check the pattern.")
        return _one_family(found, location) or (found, ())
    # PLINK's users name a file set by its prefix, or by any of its files.
    if path.endswith((".bim", ".fam")):
        return expand(replace(location, path=location.path[:-4] + ".bed"))
    try:
        location.must_exist()
    except PathError:
        if not system.exists(path + ".bed"):
            raise
        return [replace(location, path=location.path + ".bed")], ()
    if is_zarr_folder(location) or not is_folder(location):
        return [location], ()
    with reading(location, "a folder"):
        found = _located(system.ls(path, detail=False), location)
    if family := _one_family(found, location):
        return family
    contents = f"it holds {listing(map(file_name, found), 4)}" if found else "it is empty"
    raise InputError(
        f"The folder {location} is no Zarr store, and has no images, NetCDF or genotype files "
        f"({contents}): give the path of the data itself, or a glob such as '*/*.png'."
    )


def is_zarr_folder(location: Location) -> bool:
    if location.path.endswith((".zarr", ".vcz")):
        return True
    system, path = location.filesystem()
    if "?" in location.path and not location.is_local:
        return False
    return any(system.isfile(f"{path}/{mark}") for mark in ZARR_MARKS)


def is_folder(location: Location) -> bool:
    system, path = location.filesystem()
    # A web server shows any page as a folder of its links.
    return not system.isfile(path) and system.isdir(path)


def _located(paths: Iterable[str], origin: Location) -> list[Location]:
    system, _ = origin.filesystem()
    full = paths if origin.is_local else map(system.unstrip_protocol, paths)
    found = (replace(origin, path=path.rstrip("/")) for path in sorted(full, key=natural_order))
    return [one for one in found if one != origin and not _LITTER.fullmatch(file_name(one))]


def _one_family(
    found: list[Location], origin: Location
) -> tuple[list[Location], tuple[str, ...]] | None:
    """The commonest kind of data file, if any. A stray preview or README is passed over."""
    families = [[one for one in found if one.path.lower().endswith(ends)] for ends in _FAMILIES]
    family = max(families, key=len)
    if not family:
        return None
    chosen = {one.path for one in family}
    others = [file_name(one) for one in found if one.path not in chosen]
    is_tie = sum(len(other) == len(family) for other in families) > 1
    if is_tie or (len(family) == 1 and len(others) > 1):
        raise InputError(
            f"{origin} holds files of several kinds ({listing([file_name(family[0]), *others], 4)})"
            ": give one of them, or a glob."
        )
    return family, (f"Skipped as files of another kind: {listing(others, 4)}.",) * bool(others)
