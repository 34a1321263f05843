"""A Parquet table, read a few columns at a time. Its first and last rows show its layout."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.delimited import line_of
from npc_dask.sources.formats.tables.layout import is_identifier
from npc_dask.sources.formats.tables.numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.pieces import matrix_of
from npc_dask.sources.formats.tables.reading import DIMS, Judge, Table
from npc_dask.sources.formats.tables.spool import Spool
from npc_dask.sources.formats.tables.table import cells_source
from npc_dask.sources.views.parts import arrange, take
from npc_dask.support.sizes import size_text

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

_CELLS_A_READ, _CELLS_JUDGED, _FEWEST_JUDGED, _LAST_JUDGED = 2**18, 2**14, 12, 8
_BYTES_PER_FOOTER_BYTE, _BYTES_PER_COLUMN = 8, 4500


def parquet_source(location: Location, request: Request) -> Source:
    library = require("pyarrow.parquet", "Reading Parquet")
    with reading(location, "Parquet"), open_file(location) as stream:
        if request.memory and (need := _memory_to_open(stream)) > request.memory:
            raise InputError(
                f"{location} has so many columns or row groups that opening it needs a memory "
                f"budget of {size_text(need)}: raise memory= to that, or store the table the "
                "other way round, or as Zarr or CSV."
            )
        file = library.ParquetFile(stream, page_checksum_verification=True)
        read = partial(_read, file, location, request)
        return cells_source(read, location, request, NumberStyle())


def _memory_to_open(stream: BinaryIO) -> int:
    """Arrow unpacks the whole footer, which describes each column of each row group."""
    end = stream.seek(-8, io.SEEK_END)
    size, mark = struct.unpack("<I4s", stream.read(8))
    if mark != b"PAR1" or size > end:
        return 0  # Arrow says what is wrong.
    stream.seek(end - size)
    # In Thrift's compact form: the version, then a long list's length at 7 bits to a byte.
    schema = re.match(rb"\x15.\x19\xfc([\x80-\xff]*.)", stream.read(12), re.DOTALL)
    n_columns = sum((byte & 127) << 7 * at for at, byte in enumerate(schema[1] if schema else b""))
    return _BYTES_PER_FOOTER_BYTE * size + _BYTES_PER_COLUMN * n_columns


def _read(file: ParquetFile, location: Location, request: Request, judge: Judge) -> Table:
    schema, n_rows = file.schema_arrow, file.metadata.num_rows
    if not n_rows or len(set(schema.names)) < len(schema.names):
        raise InputError(f"{location} has no rows, or columns of one name: write it again.")
    stored = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [name for name in stored if name in schema.names]
    names = [*index, *(name for name in schema.names if name not in index)]
    head = min(n_rows, max(_FEWEST_JUDGED, _CELLS_JUDGED // len(names)))
    tail = max(head, n_rows - _LAST_JUDGED)
    judged = np.array([*range(head), *range(tail, n_rows)])

    spool, places, excerpt = Spool(n_rows, location, request), {}, []
    for name, column in _columns(file, names):
        excerpt.append([name, *_texts(column[:head]), *_texts(column[tail:])])
        if name in index:  # It labels the rows, even where it holds numbers.
            excerpt[-1][1:] = (f"at {c}" if resembles_number(c) else c for c in excerpt[-1][1:])
        elif isinstance(first := column[0].as_py(), list) and len(first) > len(names):
            raise InputError(
                f"The column {name!r} of {location} holds a list in each row: give it as an "
                f"array, as numpy.stack(table[{name!r}]) makes one."
            )
        elif (numbers := _floats(column)) is not None:
            places[name] = spool.n_rows
            spool.append(numbers)
        elif not any(excerpt[-1][1:]):  # or it would pass for a sample with missing values
            excerpt[-1][1] = "text"
    # A first cell such as "id" makes sure that the first row and column are taken as labels.
    if not index and names[0] in places and not is_identifier(names[0]):
        names, excerpt = ["", *names], [["id", *map(str, judged)], *excerpt]
    elif names[0].startswith("__index_level_") or any(map(resembles_number, names)):
        excerpt[0][0] = "id"
    numbered = zip([1, *(judged + 2).tolist()], zip(*excerpt, strict=True), strict=True)
    lines = {number: line_of(cells) for number, cells in numbered} | {n_rows + 2: ""}
    layout = judge(lines)

    data = [names[at] for at in np.flatnonzero(layout.data[1])]
    if spoilt := next((name for name in data if name not in places), None):
        raise InputError(
            f"The column {spoilt!r} of {location} holds text among its numbers: store it as "
            "numbers, or give samples= a pattern that only the samples' columns match."
        )
    others = [at for at in layout.text_columns() if names[at]]
    read = _columns(file, [names[at] for at in others])
    texts = {at: _texts(column) for at, (_, column) in zip(others, read, strict=True)}
    for steps in (one for one in stored if isinstance(one, dict) and not names[0]):
        if steps["name"] or (steps["start"], steps["step"]) != (0, 1):  # pandas stores its ends
            texts[0] = [str(steps["start"] + row * steps["step"]) for row in range(n_rows)]
    shape = spool.n_rows, n_rows
    values = Source(str(location), spool.reader(), DIMS[::-1], shape, np.dtype(np.float64))
    values = take(values, {"columns": np.array([places[name] for name in data])})
    no_data = np.setdiff1d(judged, np.subtract(layout.data_lines(), 2))
    return Table(layout, arrange(values, DIMS), texts).keeping(~np.isin(np.arange(n_rows), no_data))


def _columns(file: ParquetFile, names: list[str]) -> Iterator[tuple[str, pa.ChunkedArray]]:
    count = max(1, _CELLS_A_READ // file.metadata.num_rows)
    for start in range(0, len(names), count):
        table = file.read(names[start : start + count], use_threads=False)
        yield from ((name, table[name]) for name in names[start : start + count])


def _texts(column: pa.ChunkedArray) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _floats(column: pa.ChunkedArray) -> np.ndarray | None:
    """The column as one row of numbers, if it can be."""
    import pyarrow as pa

    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return matrix_of(pa.Table.from_arrays([column.cast(pa.float64(), safe=False)], [""])).T
    return None
