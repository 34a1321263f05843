"""CSV, TSV and GCT tables, which are read whole."""

from __future__ import annotations

import re

import numpy as np

from npc_dask.errors import listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import damaged, refuse_options
from npc_dask.sources.files.lines import read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.objects import ArrayReader
from npc_dask.sources.formats.tables.table_annotations import typed
from npc_dask.sources.formats.tables.table_layout import Grid, Layout, find_layout
from npc_dask.sources.formats.tables.table_numbers import is_missing
from npc_dask.sources.formats.tables.table_records import Records

_DIMS = ("rows", "columns")


def table_source(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    doubts: list[str] = []
    lines = read_lines(location, doubts)
    gct = _take_gct_preamble(lines)
    records = Records(lines, location)
    layout = find_layout(Grid(records), gct[1] if gct else None)
    values = layout.grid.values[np.ix_(*layout.data)]
    if gct and values.shape != gct[0]:
        found, declared = ("{:,} rows × {:,} columns".format(*s) for s in (values.shape, gct[0]))
        raise damaged(location, "GCT", f"it declares {declared} and holds {found}")
    sample_dim, reason = ("columns", "as GCT has it") if gct else _shorter_side(values.shape)
    coords = _coords(layout, 0) | _coords(layout, 1)
    return Source(
        name=str(location),
        data=ArrayReader(values),
        dims=_DIMS,
        shape=values.shape,
        dtype=values.dtype,
        coords=coords,
        sample_dim=sample_dim,
        sample_dim_reason=reason,
        notes=(*_notes(layout, coords), *layout.notes, *doubts),
        warnings=(*layout.warnings, *_code_warnings(values, location)),
    )


def _shorter_side(shape: tuple[int, ...]) -> tuple[str, str]:
    if shape[0] == shape[1]:
        return "rows", "by habit, since the table is square"
    return _DIMS[int(np.argmin(shape))], "the table's shorter side"


def _take_gct_preamble(lines: list[str]) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """Blank out GCT's two first lines. Gives its shape, and its rows and columns of labels."""
    filled = [index for index, line in enumerate(lines[:20]) if line.strip()]
    if len(filled) < 3 or not re.fullmatch(r"\W*#1\.[23]\W*", lines[filled[0]]):
        return None
    counts = [int(count) for count in re.findall("[0-9]+", lines[filled[1]])]
    if len(counts) not in (2, 4):
        return None
    lines[filled[0]] = lines[filled[1]] = ""
    rows, columns, row_annotations, column_annotations = [*counts, 1, 0][:4]
    return (rows, columns), (1 + column_annotations, 1 + row_annotations)


def _coords(layout: Layout, axis: int) -> dict[str, Coord]:
    """The rows or columns that are not data, which label the other side."""
    dim, crossing = _DIMS[1 - axis], layout.data[1 - axis]
    lines = np.flatnonzero(~layout.data[axis]).tolist()
    names = layout.names(axis)
    coords = {}
    for line, texts in zip(lines, layout.grid.texts(axis, lines), strict=True):
        cells = np.array(texts, dtype=object)[crossing].tolist()
        if line == layout.heading[axis]:
            if axis == 0 and layout.grid.records.rows[line].is_comment and crossing[0]:
                cells[0] = cells[0].lstrip("#! ")
            coords[dim] = Coord((dim,), np.array(cells, dtype=str))
        elif not all(map(is_missing, cells)):
            name = names[line]
            if not name or name in coords or name in _DIMS:
                name = f"{name or _DIMS[axis][:-1]}_{line + 1}"
            coords[name] = Coord((dim,), typed(cells, layout.grid.style))
    return coords


def _notes(layout: Layout, coords: dict[str, Coord]) -> list[str]:
    notes = []
    if skipped := layout.grid.records.skipped:
        lines = listing(skipped).replace("'", "")
        notes.append(f"Skipped as titles or comments: line{'s' * (len(skipped) > 1)} {lines}.")
    if layout.heading[0] is None:
        notes.append("No header was found, so the first row is data.")
    if annotations := [name for name in coords if name not in _DIMS]:
        notes.append(f"Taken as annotations, not as data: {listing(annotations)}.")
    if layout.grid.style.decimal == "," and layout.grid.style.certain:
        notes.append("Commas were read as decimal marks.")
    return notes


def _code_warnings(values: np.ndarray, location: Location) -> list[str]:
    lowest = np.fmin.reduce(values, axis=None)
    if (
        lowest in (-99, -999, -9999, -99999)
        and not ((values > lowest) & (values < lowest / 4)).any()
    ):
        return [
            f"{location} holds {lowest:.0f}, far below its other values, and it was read as a "
            "number: if it marks a missing value, write NA instead."
        ]
    return []
