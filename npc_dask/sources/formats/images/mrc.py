"""MRC stacks, tilt series and volumes. mrcfile reads the header."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import damaged, reading, refuse_options
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.images.blocks import block_source
from npc_dask.sources.formats.images.image_files import joined_images
from npc_dask.sources.formats.images.stack_axis import with_sample_dim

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
    with reading(location, "MRC"), open_decompressed(location) as file, warnings.catch_warnings():
        # Microscopes write headers that are not quite valid, and what matters is checked below.
        warnings.simplefilter("ignore", RuntimeWarning)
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
    return block_source(reader, ("volume", "section", "y", "x")[-len(shape) :])


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. IMOD has a flag, and older programs show it by the range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(0 <= header.dmin < header.dmax and header.dmax > 127)
