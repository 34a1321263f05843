"""Classic NetCDF (CDF-1, 2 and 5), whose header says where each value lies.

The library reads zeros past a file's end, serves one thread at a time, and opens no URL.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

CLASSIC_MAGIC = (b"CDF\1", b"CDF\2", b"CDF\5")
_TYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")


@dataclass(frozen=True)
class Placed:
    """A variable, with the position of its first value and the bytes of a step on each axis."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    begin: int
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        steps = zip(self.shape, self.strides, strict=True)
        last = self.begin + sum((length - 1) * stride for length, stride in steps)
        return 0 if 0 in self.shape else last + self.dtype.itemsize


def classic_variables(file: BinaryIO, size: int) -> dict[str, Placed]:
    """The variables of a file of `size` bytes. A header that makes no sense is an EOFError."""
    header = _Header(file, size)
    n_records = header.number()
    dims = [(header.name(), header.number()) for _ in header.entries()]
    header.attributes()
    variables = {header.name(): header.variable(dims) for _ in header.entries()}
    # The records of all variables take turns, each padded unless it is the only one.
    in_records = {name: one for name, one in variables.items() if one.shape[:1] == (0,)}
    sizes = [one.strides[0] for one in in_records.values()]
    record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    if record and n_records == 256**header.count_bytes - 1:  # written as a stream, uncounted
        n_records = (size - min(one.begin for one in in_records.values())) // record
    return variables | {
        name: replace(one, shape=(n_records, *one.shape[1:]), strides=(record, *one.strides[1:]))
        for name, one in in_records.items()
    }


class _Header:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        self.version = self.take(4)[3]
        self.count_bytes = 8 if self.version == 5 else 4

    def take(self, length: int) -> bytes:
        if self.file.tell() + length > self.size:
            raise EOFError("it ends inside its header")
        return self.file.read(_padded(length))[:length]

    def number(self, width: int = 0) -> int:
        return int.from_bytes(self.take(width or self.count_bytes), "big")

    def one_of(self, choices: Any, index: int) -> Any:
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

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            data = self.take(self.number() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = data.rstrip(b"\0").decode(errors="replace")
            else:
                found[name] = np.frombuffer(data, dtype).squeeze()[()]
        return found

    def variable(self, known: list[tuple[str, int]]) -> Placed:
        dims = dict(enumerate(self.one_of(known, self.number()) for _ in range(self.number())))
        names, shape = tuple(d[0] for d in dims.values()), tuple(d[1] for d in dims.values())
        attrs, dtype = self.attributes(), self.dtype()
        self.number()  # the stated size, which overflows for large variables
        strides = tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in dims)
        begin = self.number(4 if self.version == 1 else 8)
        return Placed(names, shape, dtype, attrs, begin, strides)


def _padded(size: int) -> int:
    return size + -size % 4
