"""An array that follows a header, in a file that may be gzipped as a whole."""

from __future__ import annotations

import math
from typing import Any

from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.files.access import must_reach
from npc_dask.sources.files.deflate import Inflater
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.views.concatenation import slab_chunks

_STREAM_BYTES = 2**20
_SLAB_BYTES = 2**16


class GzippedReader(RawReader):
    workspace = 1.0

    def open(self) -> Any:
        return Inflater(self.location, 0, _end_of(self), None)


def block_source(reader: RawReader, dims: tuple[str, ...]) -> Source:
    location, step = reader.location, -1 if reader.fortran_order else 1
    name, shape, itemsize = location.name.lower(), reader.shape[::step], reader.dtype.itemsize
    if name.endswith((".bz2", ".xz")):
        raise InputError(f"{location} is compressed, and not with gzip: decompress it first.")
    chunks = None
    if name.endswith("gz"):
        reader = GzippedReader(**vars(reader))
        # A stream is cheap to read only in its own order: whole slices of its slowest axis.
        chunks = (slab_chunks(shape, itemsize, _STREAM_BYTES)[0], *shape[1:])[::step]
    else:
        must_reach(location, reader.kind, _end_of(reader))
        if reader.fortran_order:
            # Tiles are cut along the first axes, and here those are the ones that lie together.
            chunks = (1, *slab_chunks(shape[1:], itemsize, _SLAB_BYTES))[::step]
    return Source(str(location), reader, dims, reader.shape, reader.dtype, chunks)


def _end_of(reader: RawReader) -> int:
    return reader.offset + math.prod(reader.shape) * reader.dtype.itemsize
