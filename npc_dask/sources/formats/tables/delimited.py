"""The rows of a delimited text file: its separator, and which of its lines are the table."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from npc_dask.errors import InputError
from npc_dask.sources.formats.tables.numbers import NumberStyle, is_missing, resembles_number

T = TypeVar("T")
_DELIMITERS = "\t;|,"
COMMENT = re.compile(r'\s*"?(!|#(?![A-Z/0]+[!?]|N/?A\b))')
"""Spreadsheet errors such as #N/A and #NAME? are cells, not comments."""
_UNSAFE_IN_CELLS = str.maketrans('\t\n\r"', "   '")
_QUOTED = re.compile('"[^"]*"')


@dataclass(frozen=True)
class Row:
    line: int
    """Counted from 1."""
    text: str
    n_fields: int
    n_used: int
    """Fields up to the last that is not blank."""
    n_filled: int

    @property
    def is_comment(self) -> bool:
        return bool(COMMENT.match(self.text))


class DelimitedText:
    """Rows of equal width, kept as text and split on demand, since cells take far more memory."""

    def __init__(self, lines: list[str], name: object, numbers: Sequence[int] = ()) -> None:
        """`numbers` are those of the lines, where they are only an excerpt of the file."""
        self.name = name
        self.delimiter = _delimiter_of(lines)
        records = list(self._scan(lines, numbers or range(1, len(lines) + 1)))
        if not records:
            raise InputError(f"{name} is empty: check the path, or write the file again.")
        self.short_header = False
        """True when the first row lacks a field above the row names, as R writes it."""
        self.skipped: list[int] = []
        self.rows = self._table_among(records, ends_cleanly=not lines[-1].strip())
        self.width = max(row.n_used for row in self.rows)
        head, body = self.rows[0], self.rows[1:]
        self.short_header = bool(body) and head.n_used == self.width - 1 and self._is_short(head)
        for row in body if self.short_header else self.rows:
            if row.n_fields < self.width:
                raise self._ragged(row, self.width)

    def cells(self, index: int, count: int | None = None) -> list[str]:
        """A row's cells, or only the first `count`, which is quicker."""
        cells = split_cells(self.rows[index].text, self.delimiter, count or -1)
        return (["", *cells] if self.short_header and index == 0 else cells)[: count or self.width]

    def split(self, record: Row) -> list[str]:
        return split_cells(record.text, self.delimiter)

    def number_style(self) -> NumberStyle:
        # The first row and column are left out, since labels may follow another habit.
        rows = _spread(range(1, len(self.rows)), 100)
        sample = (cell for row in rows for cell in _spread(self.cells(row)[1:], 100))
        return NumberStyle.of(sample, self.delimiter, self.name)

    def _scan(self, lines: list[str], numbers: Sequence[int]) -> Iterator[Row]:
        end = 0
        while end < len(lines):
            start, text = end, lines[end]
            end += 1
            if self._is_plain(text):
                yield Row(numbers[start], text, *[text.count(self.delimiter) + 1] * 3)
                continue
            while ends_in_quotes(text, self.delimiter) and not COMMENT.match(text):
                # A quote that never closes would swallow the rows below it.
                if end == len(lines) or end - start > 20:
                    raise self._open_quote(numbers[start])
                text, end = f"{text}\n{lines[end]}", end + 1
            try:
                cells = split_cells(text, self.delimiter)
            except csv.Error:
                raise self._open_quote(numbers[start]) from None
            if end - start > 1 and any(
                "\n" in cell and cell.count(self.delimiter) >= max(2, len(cells) - 1)
                for cell in cells
            ):
                raise self._open_quote(numbers[start])
            n_fields = len(cells)
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield Row(numbers[start], text, n_fields, len(cells), len(cells) - cells.count(""))

    def _is_plain(self, text: str) -> bool:
        """True for a line with no quotes and no blank cell, whose fields need only be counted."""
        ends_filled = text[:1].isalnum() and text[-1:].isalnum() and self.delimiter != " "
        return ends_filled and '"' not in text and self.delimiter * 2 not in text

    def _table_among(self, records: list[Row], ends_cleanly: bool) -> list[Row]:
        """Drop the titles above the table, the comments in it and the notes below it."""
        plain = [record for record in records if not record.is_comment]
        if len(plain) <= max(1, len(records) // 100):
            plain = records  # Labels such as #1 and #2.
        # By cells, not by lines, since a few long rows may stand below many short titles.
        lines_of = Counter(record.n_fields for record in reversed(plain))
        width = max(lines_of, key=lambda n: (lines_of[n] > 1, n * lines_of[n]))
        used = max((r.n_used for r in plain if r.n_fields == width), default=width)
        rows: list[Row] = []
        for record in records:
            fits = record.n_fields >= used and record.n_used <= width
            if plain is not records and record.is_comment:
                if fits and record.n_filled > 2 and self._is_numeric(record) and rows:
                    raise InputError(
                        f"Line {record.line:,} of {self.name} may be data or a comment: delete "
                        f"the line, or its leading {record.text.lstrip()[0]!r}."
                    )
                # A header may be marked as a comment.
                keep = fits and record.n_filled >= used - 1 and record.line < plain[0].line
                is_prose = self.delimiter == " " and record.text.lstrip()[1:2] == " "
                keep = keep and not is_prose and not self._is_title(record, used)
            elif not rows:
                keep = (fits or record.n_used == used - 1) and not self._is_title(record, used)
                if not keep and record.n_used > max(4, used / 2) and self._is_numeric(record):
                    raise self._ragged(record, width)
            elif fits:
                keep = True
            else:
                keep = False
                is_last = record is records[-1]
                is_note = record.n_filled <= max(1, used / 4) and not self._is_numeric(record)
                below = all(other.n_fields < used for other in records[records.index(record) :])
                if not (is_note and below) or (is_last and not ends_cleanly):
                    raise self._ragged(record, width)
            if keep:
                rows.append(record)
            else:
                self.skipped.append(record.line)
        return rows or records

    def _is_title(self, record: Row, width: int) -> bool:
        """Spreadsheets pad a title with separators to the table's width."""
        few = record.n_filled <= (2 if width > 5 else 1 if width > 2 else 0)
        return few and record.n_used <= 3

    def _is_short(self, head: Row) -> bool:
        if head.n_fields == self.width and self.rows[1].n_fields == self.width:
            return False
        # A first row of decimals that lacks one is damaged data, not a header.
        cells = self.split(head)
        return not (self._is_numeric(head) and any("." in cell for cell in cells[1:]))

    def _is_numeric(self, record: Row) -> bool:
        cells = [cell for cell in _spread(self.split(record), 100) if not is_missing(cell)]
        return sum(map(resembles_number, cells)) >= max(1, len(cells) / 2)

    def _ragged(self, record: Row, width: int) -> InputError:
        cure = "complete the line, or copy the file again if it is truncated"
        if record.n_fields > width:
            cure = "put quotes around any label that holds the separator"
        return InputError(
            f"Line {record.line:,} of {self.name} has {record.n_fields:,} fields where the table "
            f"has {width:,}: {cure}."
        )

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"A quotation mark on line {line:,} of {self.name} is never closed: remove or close it."
        )


def split_cells(text: str, delimiter: str, limit: int = -1) -> list[str]:
    """The cells of one record. A space as the delimiter stands for any run of blanks."""
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter, limit)
    if delimiter == " ":
        text = text.replace("\t", " ").strip(" ")
    lines = text.splitlines(keepends=True) if "\n" in text else [text]
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def ends_in_quotes(text: str, delimiter: str) -> bool:
    """Whether a quoted cell is still open, and so would swallow what follows the line."""
    try:
        return text.count('"') % 2 == 1 and "\n\1" in split_cells(text + "\n\1", delimiter)[-1]
    except csv.Error:
        return False


def _delimiter_of(lines: list[str]) -> str:
    """The separator that cuts the lines evenly and frees the most numbers."""
    filled = [line for line in lines if line.strip()]
    for line in filled[:1]:
        if declared := re.fullmatch(r'"?sep=(.)"?', line.strip("\r\n "), re.IGNORECASE):
            return declared[1]
    plain = [line for line in filled if not COMMENT.match(line)]
    whole = _spread(plain if len(plain) > 1 else filled, 40)
    sample = [line[:2000] for line in whole]

    def is_steady(delimiter: str) -> bool:
        unquoted = (_QUOTED.sub("q", line) if '"' in line else line for line in whole)
        widths = Counter(
            len(line.split()) - 1 if delimiter == " " else line.count(delimiter)
            for line in unquoted
        )
        return any(width and count >= 0.9 * len(whole) - 1 for width, count in widths.items())

    def numbers(delimiter: str) -> int:
        rows = [split_cells(line, delimiter) for line in sample]
        count = sum(resembles_number(cell) for row in rows for cell in row)
        is_usual = sum(len(row) > 1 for row in rows) > len(rows) / 2
        return count if is_usual or count > 2 * len(rows) else -1

    counts = {delimiter: numbers(delimiter) for delimiter in _DELIMITERS}
    # Lists inside cells vary in length, and hardly ever hold tabs.
    steady = [one for one in counts if counts[one] >= len(sample) / 2 and is_steady(one)]
    if "\t" in steady and counts["\t"] >= len(sample) - 1 and len(sample) > 2:
        steady = ["\t"]
    best = max(steady or counts, key=counts.__getitem__)
    # Blanks also occur within labels and after commas, so they must win clearly.
    clear_win = -1 if counts[best] < 0 else 2 * counts[best] + 2 * len(sample)
    return " " if numbers(" ") > clear_win and (not steady or is_steady(" ")) else best


def _spread(items: Sequence[T], limit: int) -> Sequence[T]:
    """At most about `limit` items, evenly spaced."""
    return items[:: max(1, len(items) // limit)]


def line_of(cells: Iterable[str]) -> str:
    """Cells that come from elsewhere than text, as one line with tabs."""
    return "\t".join(cell.translate(_UNSAFE_IN_CELLS) for cell in cells)
