"""How image formats are told apart where their first bytes are not enough."""

from __future__ import annotations

import re
from contextlib import closing

from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.probe import Probe

PREVIEW_SUFFIXES = (".jpg", ".jpeg", ".bmp", ".pgm", ".ppm")
"""In a folder these are a kind of their own, since they are often previews of the data."""
NIFTI_SIZES = {size.to_bytes(4, order): size for size in (348, 540) for order in ("little", "big")}
"""A header begins with its own length, which tells the version."""


def is_nifti(probe: Probe) -> bool:
    if probe.name.endswith((".hdr", ".img")):
        return _head_of(half_of_pair(probe.location, "hdr"))[:4] in NIFTI_SIZES
    head = probe.head
    return head[:4] in NIFTI_SIZES and (head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0")


def is_minc(probe: Probe) -> bool:
    if probe.head.startswith(b"CDF"):
        return probe.name.endswith(".mnc") or b"MINC Version" in probe.head
    if probe.name.endswith((".mnc", ".nc", ".nc4")):  # which spares a look inside
        return probe.name.endswith(".mnc")
    return "minc-2.0" in (probe.hdf5 or ())


def is_mrc(probe: Probe) -> bool:
    is_named = probe.head[208:212] == b"MAP " or probe.name.endswith((".st", ".ali"))
    return is_named and b"\0" in probe.head[:16]


def is_video(probe: Probe) -> bool:
    head = probe.head
    is_stream = probe.name.endswith(".ts") and head[:377:188] == b"GGG"
    is_photo = head[8:12] in (b"heic", b"heix", b"mif1", b"avif")
    is_mp4 = head[4:8] == b"ftyp" and head[0] == 0 and not is_photo
    return is_stream or is_mp4 or head[:4] + head[8:12] == b"RIFFAVI "


def is_dicom(probe: Probe) -> bool:
    return probe.head[128:132] == b"DICM" and not probe.head.startswith((b"II*\0", b"MM\0*"))


def is_envi(probe: Probe) -> bool:
    if probe.name.endswith(".hdr"):
        return probe.head.startswith(b"ENVI")
    if not re.fullmatch(r"[^.]*|.*\.(img|dat|bil|bip|bsq|raw|bin|envi)", probe.name):
        return False
    name = probe.location.name
    headers = dict.fromkeys([name, name.rpartition(".")[0] or name])
    return not probe.is_folder and any(
        _head_of(probe.location.with_name(f"{stem}.hdr")).startswith(b"ENVI") for stem in headers
    )


def half_of_pair(location: Location, suffix: str) -> Location:
    """The .hdr or the .img of a pair, of which either may be compressed."""
    found = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", location.name, re.IGNORECASE)
    if found is None or found[2].lower() == suffix:
        return location
    name = found[1] + (suffix.upper() if found[2].isupper() else suffix)
    compressed = location.with_name(f"{name}.gz")
    return compressed if compressed.exists() else location.with_name(name)


def _head_of(location: Location) -> bytes:
    with closing(Probe(location)) as probe:
        return probe.head if location.exists() else b""
