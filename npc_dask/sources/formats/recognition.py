"""Which files a path stands for, and which format each has. `registry` gives the precedence."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from npc_dask.errors import InputError, PathError, listing
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.paths import is_pattern, matches_of, visible_in
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format
from npc_dask.sources.formats.registry import all_formats

Found = tuple[list[Location], tuple[str, ...]]
"""Files or stores, and a note on those that were passed over."""


def format_of(location: Location) -> Format:
    """The format that opens a file or a folder, or an error that says why none does."""
    with closing(Probe(location)) as probe:
        found = next(_claims(probe), None)
        if found and found.refusal and found.name != "pickle":
            # The user may have installed a backend for what is refused here.
            backends = next(one for one in all_formats() if one.name == "xarray backends")
            found = backends if backends.call(backends.guess, probe) else found
    if found is None:
        known = [one.name for one in all_formats() if not one.refusal]
        raise InputError(
            f"The format of {location} is not known: give one of "
            f"{', '.join(sorted(dict.fromkeys(known), key=str.casefold))}."
        )
    _must_not_be_refused(found, location)
    if probe.is_compressed and not found.compressed:
        raise InputError(f"{location} is compressed as a whole: decompress it first.")
    return found


def convention_of(node: Any, name: object) -> Format:
    """The format of what a Zarr group or array holds."""
    found = next(one for one in all_formats() if one.call(one.in_zarr, node))
    _must_not_be_refused(found, name)
    return found


def joined_by_name(locations: Sequence[Location]) -> Format | None:
    """The format that joins these files unseen, which spares a look into each of thousands."""
    for one in all_formats():
        endings = tuple(ending for kind in one.in_folders for ending in kind)
        if one.join and all(file.name.lower().endswith(endings) for file in locations):
            return one
    return None


def expand(location: Location) -> Found:
    """The files or stores that a path, a prefix, a glob or a folder stands for."""
    if is_pattern(location):
        if not (found := _without_companions(matches_of(location))):
            raise PathError(f"No file matches {location}: check the pattern.")
        return _commonest_kind(found, location) or (found, ())
    location = _main_file(location)
    with closing(Probe(location)) as probe:
        if not probe.is_folder or any(_claims(probe)):
            return [location], ()
    found = _without_companions(visible_in(location))
    if kind := _commonest_kind(found, location):
        return kind
    contents = f"it holds {listing([one.name for one in found], 4)}" if found else "it is empty"
    kinds = ", ".join(one.name for one in all_formats() if one.in_folders)
    raise InputError(
        f"The folder {location} is no Zarr store, and has none of {kinds} ({contents}): give the "
        "path of the data itself, or a glob such as '*/*.png'."
    )


def _claims(probe: Probe) -> Iterator[Format]:
    formats = all_formats()
    yield from (one for one in formats if one.call(one.recognise, probe))
    if not probe.is_folder:
        yield from (one for one in formats if probe.head.startswith(one.magic))
        yield from (one for one in formats if probe.name.endswith(one.suffixes))
        yield from (one for one in formats if one.call(one.guess, probe))


def _must_not_be_refused(found: Format, name: object) -> None:
    if found.refusal:
        raise InputError(found.refusal.replace("{path}", str(name)))


def _main_file(location: Location) -> Location:
    """The file itself, or the main one of the set that a companion or a bare prefix names."""
    sets = [one for one in all_formats() if one.companions]
    own = location.name
    prefix = re.sub(r"\.[^./]*$", "", own)
    suffix = own.removeprefix(prefix)
    names = [prefix + end for one in sets if suffix in one.companions for end in one.suffixes]
    names = names or [own, *(own + end for one in sets for end in one.suffixes)]
    absences = []
    for name in names:
        candidate = location if name == own else location.with_name(name)
        try:
            candidate.must_exist()
        except PathError as error:
            absences.append(error)
        else:
            return candidate
    raise absences[0]


def _without_companions(found: list[Location]) -> list[Location]:
    suffixes = tuple(suffix for one in all_formats() for suffix in one.companions)
    suffixes += (".tbi", ".csi", ".idx", ".aux.xml", ".ovr", ".md5")  # indexes and checksums
    return [one for one in found if not one.name.lower().endswith(suffixes)]


def _commonest_kind(found: list[Location], origin: Location) -> Found | None:
    """The commonest kind of data file, if any. A stray preview or README is passed over."""
    endings = dict.fromkeys(kind for one in all_formats() for kind in one.in_folders)
    kinds = [[one for one in found if one.name.lower().endswith(ends)] for ends in endings]
    kind = max(kinds, key=len)
    if not kind:
        return None
    chosen = {one.path for one in kind}
    others = [one.name for one in found if one.path not in chosen]
    is_tie = sum(len(other) == len(kind) for other in kinds) > 1
    if is_tie or (len(kind) == 1 and len(others) > 1):
        raise InputError(
            f"{origin} holds files of several kinds ({listing([kind[0].name, *others], 4)})"
            ": give one of them, or a glob."
        )
    return kind, (f"Skipped as files of another kind: {listing(others, 4)}.",) * bool(others)
