"""A Parquet table, read a few columns at a time. Its first and last rows show its layout."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.table import cells_source
from npc_dask.sources.formats.tables.table_layout import is_identifier, is_tally
from npc_dask.sources.formats.tables.table_numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.table_pieces import matrix_of
from npc_dask.sources.formats.tables.table_reading import DIMS, Judge, Table
from npc_dask.sources.formats.tables.table_records import line_of
from npc_dask.sources.formats.tables.table_spool import Spool
from npc_dask.sources.views.parts import arrange, take

_CELLS_A_READ, _CELLS_JUDGED, _FEWEST_JUDGED, _LAST_JUDGED = 2**18, 2**14, 12, 8


def parquet_source(location: Location, request: Request) -> Source:
    library = require("pyarrow.parquet", "Reading Parquet")
    with reading(location, "Parquet"), open_file(location) as stream:
        file = library.ParquetFile(stream, page_checksum_verification=True)
        read = partial(_read, file, location, request)
        return cells_source(read, location, request, NumberStyle())


def _read(file: Any, location: Location, request: Request, judge: Judge) -> Table:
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
        if (numbers := _floats(column)) is not None:
            places[name] = spool.n_rows
            spool.append(numbers)
        elif not any(excerpt[-1][1:]):  # or it would pass for a sample with gaps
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
    kept = [layout.grid.records.rows[row].line - 2 for row in np.flatnonzero(layout.data[0])]
    rows = np.setdiff1d(np.arange(n_rows), np.setdiff1d(judged, kept))
    others = [at for at in layout.text_columns() if names[at]]
    read = _columns(file, [names[at] for at in others])
    texts = {at: _texts(column) for at, (_, column) in zip(others, read, strict=True)}
    labels = texts.get(layout.heading[1] or 0, ())
    if tallies := [row for row in rows.tolist() if labels and is_tally(labels[row])]:
        rows = np.setdiff1d(rows, tallies)
        layout.notes.append(f"Left out as tallies: {listing(labels[row] for row in tallies)}.")
    texts = {at: [cells[row] for row in rows.tolist()] for at, cells in texts.items()}
    shape = spool.n_rows, n_rows
    values = Source(str(location), spool.reader(), DIMS[::-1], shape, np.dtype(np.float64))
    values = take(values, {"rows": rows, "columns": np.array([places[name] for name in data])})
    return Table(layout, arrange(values, DIMS), texts)


def _columns(file: Any, names: list[str]) -> Iterator[tuple[str, Any]]:
    count = max(1, _CELLS_A_READ // file.metadata.num_rows)
    for start in range(0, len(names), count):
        table = file.read(names[start : start + count], use_threads=False)
        yield from ((name, table[name]) for name in names[start : start + count])


def _texts(column: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _floats(column: Any) -> np.ndarray | None:
    """The column as one row of numbers, if it can be."""
    import pyarrow as pa

    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return matrix_of(pa.Table.from_arrays([column.cast(pa.float64(), safe=False)], [""])).T
    return None
