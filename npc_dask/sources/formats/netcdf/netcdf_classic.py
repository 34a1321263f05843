"""The size that a classic NetCDF header promises. The library reads zeros past a file's end."""

from __future__ import annotations

import math
from typing import BinaryIO

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def classic_size(file: BinaryIO) -> int:
    """Where the last value ends, in CDF-1, CDF-2 or CDF-5; 0 for any other file."""
    magic = file.read(4)
    if magic not in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return 0
    count_bytes = 8 if magic[3] == 5 else 4

    def number(width: int = count_bytes) -> int:
        digits = file.read(width)
        if len(digits) < width:
            raise EOFError("it ends inside its header")
        return int.from_bytes(digits, "big")

    def skip(item_bytes: int = 1) -> None:
        file.seek(_padded(number() * item_bytes), 1)

    def entries() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_ITEM_BYTES[number(4)])

    n_records, lengths = number(), []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    in_records: list[tuple[int, int]] = []
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # The stated size, which overflows for large variables.
        begin = number(4 if magic[3] == 1 else 8)
        (in_records if 0 in shape else fixed).append((begin, size))
    ends = [begin + size for begin, size in fixed]
    is_streamed = n_records == 256**count_bytes - 1
    if n_records and not is_streamed:
        sizes = [size for _, size in in_records]
        record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends += [begin + (n_records - 1) * record + size for begin, size in in_records]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4
