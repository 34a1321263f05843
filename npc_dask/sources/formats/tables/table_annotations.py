"""Small text files about the samples: a table of annotations, or a list of labels."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.files.lines import read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.table_numbers import NumberStyle, is_missing, resembles_number
from npc_dask.sources.formats.tables.table_records import Records

if TYPE_CHECKING:
    import pandas as pd

_ID_NAMES = (
    r"iid|(sample|subject|individual|patient|cell)s?[ _.-]?(ids?|names?)?|ids?",
    r"names?|labels?|barcodes?|files?(name)?|fid",
)
"""Headings of a column of sample labels, the surest first."""


def read_annotations(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Every column of a table. The first stays text, as do codes with leading zeros."""
    import pandas as pd

    records = Records(*_lines_of(path))
    header, rows = _header_and_rows(records)
    style = records.number_style()
    columns: dict[str, np.ndarray] = {}
    for index, cells in enumerate(zip(*rows, strict=True)):
        name = header[index] if header else ""
        if not name or name in columns:
            name = f"{name or 'column'}_{index + 1}"
        is_id = index == 0 or re.fullmatch(_ID_NAMES[0], name, re.IGNORECASE)
        columns[name] = np.array(cells, dtype=str) if is_id else typed(list(cells), style)
    return pd.DataFrame(columns)


def read_labels(path: str | os.PathLike[str], known: Iterable[str] = ()) -> list[str]:
    """One label a line, the ID column of a table, or the IID column of a PLINK keep-file.

    "A 1" may be one label or a family and a person: `known`, the data's labels, settles that.
    """
    lines, location = _lines_of(path)
    labels = set(known)
    whole = [line.strip(" \t\xa0,;").removeprefix('"').removesuffix('"') for line in lines]
    whole = [line for line in whole if line in labels or (line and not line.startswith("#"))]
    if whole and whole[0] not in labels and _id_column(whole[:1]) is not None:
        whole = whole[1:]
    if whole and labels.issuperset(whole):
        return whole
    try:
        records = Records(lines, location)
    except InputError:
        if not whole or any(mark in line for line in whole for mark in "\t,;"):
            raise
        return whole
    if records.width == 1 or (
        records.delimiter == " "
        and records.skipped[-1:]
        and not labels
        and len(records.rows) < len(whole)
    ):
        return whole
    header, rows = _header_and_rows(records, labels)
    columns = [list(column) for column in zip(*rows, strict=True)]
    matches = [len(labels.intersection(column)) for column in columns]
    if max(matches) > len(labels.intersection(whole)):
        return columns[int(np.argmax(matches))]
    if header and (named := _id_column(header)) is not None:
        return columns[named]
    if not labels.isdisjoint(whole):
        return whole
    is_plink = not header and records.delimiter in " \t" and records.width in (2, 6)
    return columns[1] if is_plink and len(set(columns[1])) == len(rows) else columns[0]


def typed(cells: list[str], style: NumberStyle) -> np.ndarray:
    """A line of annotations as numbers if all of it is, else as text with gaps left empty."""
    numbers = [style.parse(cell) for cell in cells]
    if None in numbers or any(re.match("0[0-9]|[0-9]{16}", cell) for cell in cells):
        # "None" and "-" are ordinary values of a treatment or a strand.
        gaps = {"na", "n/a", "#n/a", "nan", "<na>", "null"}
        return text_array(["" if cell.lower() in gaps else cell for cell in cells])
    values = np.array(numbers, dtype=float)
    return (
        values.astype(np.int64)
        if (np.abs(values) < 2**53).all() and not (values % 1).any()
        else values
    )


def text_array(cells: Sequence[str]) -> np.ndarray:
    """NumPy pads every text to the longest, which one long list in a cell would make ruinous."""
    return np.array(cells, dtype=object if max(map(len, cells), default=0) > 200 else str)


def _lines_of(path: str | os.PathLike[str]) -> tuple[list[str], Location]:
    location = Location.of(path)
    location.must_exist()
    return read_lines(location), location


def _header_and_rows(
    records: Records, labels: Iterable[str] = ()
) -> tuple[list[str] | None, list[list[str]]]:
    rows = [[cell.strip() for cell in records.cells(index)] for index in range(len(records.rows))]
    # A title among blank-separated words can have the table's width by chance.
    top = next((i for i, row in enumerate(rows[:5]) if _id_column(row) is not None), 0)
    first, rest = rows[top], rows[top + 1 :]
    if not rest:
        return None, rows
    if _id_column(first) is None and first[0]:
        for cell, below in zip(first, zip(*rest, strict=True), strict=True):
            is_value = resembles_number(cell) or (cell in below and not is_missing(cell))
            if is_value or cell in labels:
                return None, rows
        # Labels of one pattern, such as NA12878 and NA19916, leave no room for a heading.
        if all(
            _pattern(cell) in map(_pattern, below)
            for cell, below in zip(first, zip(*rest, strict=True), strict=True)
        ) and re.search("[0-9]", "".join(first)):
            return None, rows
    return [first[0].lstrip("# "), *first[1:]], rest


def _pattern(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell))


def _id_column(header: list[str]) -> int | None:
    for names in _ID_NAMES:
        for index, name in enumerate(header):
            if re.fullmatch(names, name.lstrip("# "), re.IGNORECASE):
                return index
    return None
