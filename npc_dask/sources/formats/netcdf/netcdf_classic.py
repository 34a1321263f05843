"""Classic NetCDF (CDF-1, 2 and 5), whose header says where each value lies.

The library reads zeros past a file's end, serves one thread at a time, and opens no URL.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO, TypeVar

import numpy as np

from npc_dask.sources.files.access import file_size, open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.support.file_arrays import strides_of

T = TypeVar("T")

CLASSIC_MAGIC = (b"CDF\1", b"CDF\2", b"CDF\5")
_TYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")


@dataclass(frozen=True)
class ClassicVariable:
    dims: tuple[str, ...]
    attrs: dict[str, object]
    reader: RawReader


def classic_variables(location: Location) -> dict[str, ClassicVariable]:
    with reading(location, "NetCDF"), open_file(location) as file:
        header = _Header(file, location)
        n_records = header.number()
        dims = [(header.name(), header.number()) for _ in header.entries()]
        header.attributes()
        variables = {header.name(): header.variable(dims) for _ in header.entries()}
    # The records of all variables take turns, each padded unless it is the only one.
    in_records = [one.reader for one in variables.values() if one.reader.shape[:1] == (0,)]
    strides = [strides_of(reader.shape, reader.dtype) for reader in in_records]
    sizes = [steps[0] for steps in strides]
    record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    if record and n_records == 256**header.count_bytes - 1:  # written as a stream, uncounted
        n_records = (header.size - min(reader.offset for reader in in_records)) // record
    for reader, steps in zip(in_records, strides, strict=True):
        reader.shape, reader.strides = (n_records, *reader.shape[1:]), (record, *steps[1:])
    return variables


class _Header:
    def __init__(self, file: BinaryIO, location: Location) -> None:
        self.file, self.location, self.size = file, location, file_size(location)
        self.version = self.take(4)[3]
        self.count_bytes = 8 if self.version == 5 else 4

    def take(self, length: int) -> bytes:
        if self.file.tell() + length > self.size:
            raise EOFError("it ends inside its header")
        return self.file.read(_padded(length))[:length]

    def number(self, width: int = 0) -> int:
        return int.from_bytes(self.take(width or self.count_bytes), "big")

    def one_of(self, choices: Sequence[T], index: int) -> T:
        if not 0 <= index < len(choices):
            raise EOFError("its header names a type or a dimension that does not exist")
        return choices[index]

    def name(self) -> str:
        return self.take(self.number()).decode(errors="replace")

    def dtype(self) -> np.dtype:
        return np.dtype(self.one_of(_TYPES, self.number(4) - 1))

    def entries(self) -> range:
        self.number(4)
        return range(self.number())

    def attributes(self) -> dict[str, object]:
        found: dict[str, object] = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            data = self.take(self.number() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = data.rstrip(b"\0").decode(errors="replace")
            else:
                found[name] = np.frombuffer(data, dtype).squeeze()[()]
        return found

    def variable(self, known: list[tuple[str, int]]) -> ClassicVariable:
        dims = [self.one_of(known, self.number()) for _ in range(self.number())]
        attrs, dtype = self.attributes(), self.dtype()
        self.number()  # the stated size, which overflows for large variables
        begin = self.number(4 if self.version == 1 else 8)
        reader = RawReader(self.location, "NetCDF", begin, tuple(size for _, size in dims), dtype)
        return ClassicVariable(tuple(name for name, _ in dims), attrs, reader)


def _padded(size: int) -> int:
    return size + -size % 4
