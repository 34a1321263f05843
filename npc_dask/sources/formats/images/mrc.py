"""MRC stacks, tilt series and volumes. mrcfile reads the header."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from npc_dask.errors import InputError, quietly, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import damaged, reading, refuse_options
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.images.stacks import joined_images, raw_image, with_sample_dim
from npc_dask.sources.geometry import Geometry, geometry_of, stated_axis

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
_UNREAD_MODES = {3: "complex numbers", 16: "colours", 101: "4-bit values"}


def mrc_source(location: Location, request: Request) -> Source:
    return with_sample_dim(_describe(location, request), request)


def mrc_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    return joined_images([_describe(one, request) for one in locations], locations, request, name)


def _describe(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    mrcfile = require("mrcfile", "Reading MRC")
    with reading(location, "MRC"), open_decompressed(location) as file, quietly():
        # Microscopes write headers that are not quite valid, and what matters is checked below.
        header = mrcfile.mrcinterpreter.MrcInterpreter(file, True, header_only=True).header
        if held := _UNREAD_MODES.get(int(header.mode)):
            raise InputError(
                f"{location} holds {held}, which are not read: convert it to real numbers, as "
                "IMOD's newstack -mode 2 does."
            )
        dtype = mrcfile.utils.data_dtype_from_header(header)
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    if min(shape) < 1 or header.nsymbt < 0:
        raise damaged(location, "MRC", f"its header gives the shape {shape}")
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    shape = shape[1:] if shape[:-2] == (1,) else shape
    reader = RawReader(location, "MRC", _HEADER_BYTES + int(header.nsymbt), shape, dtype)
    image = raw_image(reader, ("volume", "section", "y", "x")[-len(shape) :])
    return replace(image, geometry=_geometry(header, location))


def _geometry(header: np.recarray, location: Location) -> Geometry:
    """The header says which axis of its cell each stored one is. A stack has no depth."""
    order = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    along = ["xyz"[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else "xyz"
    dims = ("x", "y", "section") if header.ispg and ".mrcs" not in location.name else ("x", "y")
    axes = {}
    for dim, name in zip(dims, along, strict=False):
        step = header.cella[name] / np.float32(header[f"m{name}"] or 1)
        axes[dim] = stated_axis(step, header.origin[name], "angstrom")
    return geometry_of(axes)


def _has_unsigned_bytes(header: np.recarray) -> bool:
    """The standard's bytes are signed. IMOD has a flag, and older programs show it by the range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(0 <= header.dmin < header.dmax and header.dmax > 127)
