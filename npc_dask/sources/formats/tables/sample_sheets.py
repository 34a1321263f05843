"""Small text files about the samples: a table of annotations, or a list of labels."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.files.lines import read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.delimited import DelimitedText
from npc_dask.sources.formats.tables.numbers import NumberStyle, is_missing, resembles_number

if TYPE_CHECKING:
    import pandas as pd

_ID_NAMES = (
    r"iid|(sample|subject|individual|patient|cell)s?[ _.-]?(ids?|names?)?|ids?",
    r"names?|labels?|barcodes?|files?(name)?|fid",
)
"""Headings of a column of sample labels, the surest first."""


def read_annotations(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Every column of a table. The first stays text, as do codes with leading zeros."""
    text = DelimitedText(*_lines_of(path))
    return _frame(*_header_and_rows(text), text.number_style(), first_is_text=True)


def read_covariates(path: str | os.PathLike[str], labels: set[str]) -> pd.DataFrame:
    """As `read_annotations`, but the first column may be numbers, and the samples may be columns.

    `labels`, the data's, show where the table has them.
    """
    text = DelimitedText(*_lines_of(path))
    header, rows = _header_and_rows(text, labels)
    if len(labels.intersection((header or rows[0])[1:])) > max(len(labels) / 2, 2):
        header, *rows = map(list, zip(*([header, *rows] if header else rows), strict=True))
    # PLINK's tables begin with a family and a person, which together may be the label.
    ids = [["_".join(row[:2]) for row in rows], [row[1] for row in rows if len(row) > 2]]
    found = [len(labels.intersection(column)) for column in ids]
    if max(found) > min(len(labels), len(rows)) / 2 and (found[0] or not header):
        header = ["FID", "IID", *(header[2:] if header else [""] * (len(rows[0]) - 2))]
        for row, person in zip(rows, ids[int(np.argmax(found))], strict=True):
            row[1] = person
    if header and not header[0]:  # as R and pandas head the names or numbers of the rows
        header[0] = "row"
    is_named = bool(header and re.search(r"(\b|[_fi])id$|sample|subject", header[0].lower()))
    holds_labels = bool(labels) and labels <= {row[0] for row in rows}
    style = NumberStyle.of((cell for row in rows[:100] for cell in row), text.delimiter, text.name)
    return _frame(header, rows, style, first_is_text=is_named or holds_labels)


def _frame(
    header: list[str] | None, rows: list[list[str]], style: NumberStyle, first_is_text: bool
) -> pd.DataFrame:
    import pandas as pd

    columns: dict[str, np.ndarray] = {}
    for index, cells in enumerate(zip(*rows, strict=True)):
        name = header[index] if header else ""
        if index and not name and not any(cells):
            continue
        if not name or name in columns:
            name = f"{name or 'column'}_{index + 1}"
        is_id = re.fullmatch(_ID_NAMES[0], name, re.IGNORECASE) if index else first_is_text
        columns[name] = np.array(cells, dtype=str) if is_id else typed(list(cells), style)
    return pd.DataFrame(columns)


def read_labels(path: str | os.PathLike[str], known: Iterable[str] = ()) -> list[str]:
    """One label per line, the ID column of a table, or the IID column of a PLINK keep-file.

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
        text = DelimitedText(lines, location)
    except InputError:
        if not whole or any(mark in line for line in whole for mark in "\t,;"):
            raise
        return whole
    if text.width == 1 or (
        text.delimiter == " " and text.skipped[-1:] and not labels and len(text.rows) < len(whole)
    ):
        return whole
    header, rows = _header_and_rows(text, labels)
    columns = [list(column) for column in zip(*rows, strict=True)]
    matches = [len(labels.intersection(column)) for column in columns]
    if max(matches) > len(labels.intersection(whole)):
        return columns[int(np.argmax(matches))]
    if header and (named := _id_column(header)) is not None:
        return columns[named]
    if not labels.isdisjoint(whole):
        return whole
    is_plink = not header and text.delimiter in " \t" and text.width in (2, 6)
    return columns[1] if is_plink and len(set(columns[1])) == len(rows) else columns[0]


def named_samples(name: str | os.PathLike[str], labels: list[str]) -> list[str]:
    """The labels in a file, or those that match a pattern."""
    if not isinstance(name, str) or is_file(name) or not re.search(r"[*?\[]", name):
        return read_labels(name, labels)
    if matches := [label for label in labels if fnmatchcase(label, name)]:
        return matches
    raise InputError(
        f"No sample's label matches the pattern {name!r}: choose among {listing(labels)}."
    )


def is_file(name: str | os.PathLike[str]) -> bool:
    """Whether a name that the user gave stands for a file. Any URL does."""
    return "://" in str(name) or os.path.exists(os.path.expanduser(name))  # noqa: PTH110, PTH111


def typed(cells: list[str], style: NumberStyle) -> np.ndarray:
    """A line of annotations as numbers if all of it is, else as text, empty where missing."""
    numbers = [style.parse(cell) for cell in cells]
    if None in numbers or any(re.match("0[0-9]|[0-9]{16}", cell) for cell in cells):
        # "None" and "-" are ordinary values of a treatment or a strand.
        missing = {"na", "n/a", "#n/a", "nan", "<na>", "null"}
        return text_array(["" if cell.lower() in missing else cell for cell in cells])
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
    text: DelimitedText, labels: Iterable[str] = ()
) -> tuple[list[str] | None, list[list[str]]]:
    rows = [[cell.strip() for cell in text.cells(index)] for index in range(len(text.rows))]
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
