"""A sheet of an Excel or OpenDocument workbook, judged by the rules of text tables."""

from __future__ import annotations

import datetime
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from npc_dask.errors import InputError, listing, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import damaged, open_file, reading, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.tables.delimited import line_of
from npc_dask.sources.formats.tables.numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.reading import read_table
from npc_dask.sources.formats.tables.table import cells_source, table_source

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_CELLS_A_PIECE = 2**17


def workbook_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    with closing(Probe(location)) as probe:
        is_text = "\n" in probe.text
    if is_text:  # Sequencing services often name their tab-separated tables .xls.
        return table_source(location, request)
    calamine = require("python_calamine", "Reading workbooks")
    with reading(location, "a workbook"), open_file(location) as file:
        try:
            book = calamine.CalamineWorkbook.from_filelike(file)
            name = _chosen(book, request.variable, location)
            sheet = book.get_sheet_by_name(name)
        except calamine.PasswordError:
            raise InputError(f"{location} is encrypted: save it without a password.") from None
        except calamine.CalamineError as error:
            raise damaged(location, "a workbook", str(error)) from None
    # Numbers that are stored as text have the marks of whoever typed them.
    style = None if _has_typed_commas(sheet) else NumberStyle()
    request = replace(request, variable=None)
    read = partial(read_table, partial(_pieces, sheet), location, request)
    source = cells_source(read, location, request, style)
    others = [other for other in book.sheet_names if other != name]
    note = f"Took the sheet {name!r}, and not {listing(others)}: variable= chooses."
    return replace(source, notes=(*[note] * bool(others), *source.notes))


def _chosen(book: CalamineWorkbook, wanted: str | None, location: Location) -> str:
    """The sheet asked for, or one that dwarfs all others, as data does its legends."""
    names = book.sheet_names
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    fault = f"has no sheet {wanted!r}"
    if wanted is None:
        sheets = map(book.get_sheet_by_name, names)
        sizes = {sheet.name: sheet.height * sheet.width for sheet in sheets}
        largest = max(sizes, key=sizes.__getitem__)
        if len(names := [name for name in names if 4 * sizes[name] > sizes[largest]]) <= 1:
            return largest
        fault = "has several sheets that could be the data"
    raise InputError(f"{location} {fault}: choose among {listing(names)} with variable=.")


def _has_typed_commas(sheet: CalamineSheet) -> bool:
    cells = (cell for row in islice(_rows(sheet), 200) for cell in row[1:])
    return any(isinstance(cell, str) and "," in cell and resembles_number(cell) for cell in cells)


def _rows(sheet: CalamineSheet) -> Iterable[Sequence[object]]:
    return sheet.iter_rows() if sheet.height else ()


def _pieces(sheet: CalamineSheet) -> Generator[bytes, None, None]:
    rows, count = iter(_rows(sheet)), max(1, _CELLS_A_PIECE // max(1, sheet.width))
    while batch := list(islice(rows, count)):
        yield "".join(line_of(map(_text, row)) + "\n" for row in batch).encode()


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
