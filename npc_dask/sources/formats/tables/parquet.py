"""A Parquet table. Its types say what is text; its first and last rows show the rest."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.table import cells_source
from npc_dask.sources.formats.tables.table_layout import is_identifier
from npc_dask.sources.formats.tables.table_numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.table_pieces import Rows, matrix_of
from npc_dask.sources.formats.tables.table_reading import Body, Judge, Table
from npc_dask.sources.formats.tables.table_records import line_of

_CELLS_A_BATCH, _CELLS_JUDGED, _FEWEST_JUDGED = 2**19, 2**15, 12


def parquet_source(location: Location, request: Request) -> Source:
    library = require("pyarrow.parquet", "Reading Parquet")
    with reading(location, "Parquet"), open_file(location) as stream:
        file = library.ParquetFile(stream, buffer_size=2**14, page_checksum_verification=True)
        return cells_source(
            partial(_read, file, location, request), location, request, NumberStyle()
        )


def _read(file: Any, location: Location, request: Request, judge: Judge) -> Table:
    import pyarrow as pa

    schema = file.schema_arrow
    stored = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [schema.get_field_index(name) for name in stored if isinstance(name, str)]
    names = schema.names
    order = [*index, *(at for at in range(len(names)) if at not in index)]
    header = [names[at].replace("__index_level_0__", "") for at in order]
    # A first cell such as "id" makes sure that the first row and column are taken as labels.
    first = schema.types[order[0]]
    is_number = pa.types.is_floating(first) or pa.types.is_integer(first)
    needs_labels = is_number and not index and not is_identifier(header[0])
    if needs_labels or not header[0] or any(map(resembles_number, header)):
        header = ["id", *header[not needs_labels :]]
    n_judged = max(_FEWEST_JUDGED, _CELLS_JUDGED // len(header))
    size = max(n_judged, _CELLS_A_BATCH // len(header))
    body, lines, last, start = None, {1: line_of(header)}, None, 0
    for batch in file.iter_batches(size, use_threads=False):
        table = pa.Table.from_batches([batch]).select(order)
        if needs_labels:
            table = table.add_column(0, "row", pa.array(np.arange(start, start + len(table))))
        if body is None:
            lines |= _as_lines(table[:n_judged], 2)
            body = Body(judge(lines | {len(lines) + 1: ""}), location, request)
            body.next_line = 2
        numbers = table.select(np.flatnonzero(body.layout.data[1]).tolist())
        texts = [_texts(table.column(at)) for at in body.texts]
        body.add(Rows(len(table), _floats(numbers, location), np.arange(len(table)), texts))
        last, start = table[-min(len(table), _FEWEST_JUDGED) :], start + len(table)
    if body is None or last is None:
        raise InputError(f"{location} is empty: check the path, or write the file again.")
    lines |= _as_lines(last, body.next_line - len(last)) | {body.next_line: ""}
    if (found := body.table(judge(lines), lines)) is None:
        raise InputError(
            f"It is not clear which columns of {location} are data: give samples= a pattern that "
            "only the samples' columns match."
        )
    return found


def _texts(column: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _as_lines(table: Any, first: int) -> dict[int, str]:
    return dict(enumerate(map(line_of, zip(*map(_texts, table.columns), strict=True)), first))


def _floats(table: Any, location: Location) -> np.ndarray:
    import pyarrow as pa

    try:
        columns = [column.cast(pa.float64(), safe=False) for column in table.columns]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"A column of data in {location} is stored as text ({error}): store it as numbers."
        ) from None
    return matrix_of(pa.Table.from_arrays(columns, table.column_names))
