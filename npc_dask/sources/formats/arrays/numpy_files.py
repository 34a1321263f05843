"""NumPy's .npy and .npz files, read in place and never unpickled."""

from __future__ import annotations

import math
import struct
import zipfile
from dataclasses import replace
from typing import IO

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import must_reach, open_file, reading, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import InflatingReader, RawReader
from npc_dask.sources.formats.arrays.labelled import (
    Variable,
    choose_variable,
    labelled_source,
    with_matched_labels,
)
from npc_dask.sources.formats.arrays.sparse import must_fit, scipy_source, sparse_source
from npc_dask.support.boxes import whole_box


def npy_source(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    with reading(location, ".npy"), open_file(location) as file:
        reader = _header(file, location, ".npy")
    must_reach(location, ".npy", reader.end)
    return _plain(reader)


def npz_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with reading(location, ".npz"), open_file(location) as file, zipfile.ZipFile(file) as archive:
        readers = {
            member.filename.removesuffix(".npy"): _member(archive, member, file, location)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
    if request.variable is None and _is_sparse(readers):
        return _sparse(readers, location, request)
    variables = {name: Variable.of(one.source()) for name, one in readers.items()}
    chosen = choose_variable(variables, request, str(location))
    array = _plain(readers[chosen])
    variables = with_matched_labels(variables, chosen)
    usable = {name: one for name, one in variables.items() if not one.dtype.hasobject}
    return labelled_source(usable, chosen, array.data, array.chunks, array.name)


def _is_sparse(readers: dict[str, RawReader]) -> bool:
    places = readers.keys() & {"indptr", "row", "coords", "offsets"}
    if not places or not {"data", "shape"} <= readers.keys():
        return False
    return "format" in readers or len(readers["data"].shape) == 1


def _sparse(readers: dict[str, RawReader], location: Location, request: Request) -> Source:
    """Compressed rows and columns are read in place. SciPy loads its other layouts."""
    layout = _load(readers["format"]).astype(str).item() if "format" in readers else None
    if layout in ("csr", "csc") and {"indices", "indptr"} <= readers.keys():
        parts = [_plain(readers[part]) for part in ("data", "indices", "indptr")]
        return sparse_source(parts, layout, _load(readers["shape"]), str(location), request.memory)
    if layout not in ("bsr", "coo", "dia"):
        raise InputError(
            f"{location} holds a sparse array that is not in SciPy's format: load it as it was "
            "saved, and save it with scipy.sparse.save_npz."
        )
    import scipy.sparse

    size = sum(math.prod(one.shape) * one.dtype.itemsize for one in readers.values())
    must_fit(size, request.memory, location, "save it after tocsc()")
    with reading(location, ".npz"), open_file(location) as file:
        matrix = scipy.sparse.load_npz(file)
        if layout == "bsr":
            matrix.check_format(full_check=True)  # SciPy would write out of bounds for a bad index
    return scipy_source(matrix, str(location))


def _header(file: IO[bytes], location: Location, kind: str) -> RawReader:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran_order, dtype = read(file)  # type: ignore[arg-type]
    return RawReader(location, kind, file.tell(), shape, dtype, fortran_order)


def _member(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: IO[bytes], location: Location
) -> RawReader:
    with archive.open(member) as stream:
        reader = _header(stream, location, ".npz")
    if not reader.dtype.hasobject and reader.end > member.file_size:
        raise EOFError(f"{member.filename} ends before its data does")
    # The data follows a local header of 30 bytes, a name and an extra field.
    file.seek(member.header_offset + 26)
    start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    if member.compress_type == zipfile.ZIP_STORED:
        return replace(reader, offset=start + reader.offset)
    if member.compress_type != zipfile.ZIP_DEFLATED:
        raise InputError(f"{location} has an unusual compression: write it with numpy.savez.")
    return InflatingReader(**vars(reader), start=start, size=member.file_size, checksum=member.CRC)


def _plain(reader: RawReader) -> Source:
    if reader.dtype.hasobject:
        raise InputError(
            f"{reader.location} holds pickled objects, which can run code and are never read: save "
            "an array of numbers."
        )
    return reader.source()


def _load(reader: RawReader) -> np.ndarray:
    return _plain(reader).data.read(whole_box(reader.shape))
