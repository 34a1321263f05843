"""A table's numbers and labels, in bounded memory.

A short table is judged whole. A long one is judged by an excerpt: its head, its tail, some lines
in between, and every line that is not a plain row of numbers. So the same rules refuse the same
faults, while the plain rows go to a compiled parser.
"""

from __future__ import annotations

import io
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, compress

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.sources.formats.tables.delimited import COMMENT
from npc_dask.sources.formats.tables.layout import TableLayout
from npc_dask.sources.formats.tables.pieces import BodyParser, ParsedPiece
from npc_dask.sources.formats.tables.spool import Spool
from npc_dask.sources.views.parts import take
from npc_dask.support.sizes import size_text

DIMS = ("rows", "columns")
SHORT_BYTES, _SHORT_LINES = 2**19, 2000
_HEAD_LINES, _FEWEST_LINES, _HEAD_BYTES = 200, 12, 2**18
_TAIL_LINES, _MOST_BETWEEN = 8, 200
_OPENING = re.compile(r'(^|[\t,;| ])"[^"\t,;|][^"]*$')
_BYTES_A_CHARACTER = 8
"""Of a table that is judged whole: its text, its lines and its numbers."""

Lines = dict[int, str]
"""By number, from 1. The last is empty when the file ends with a line break."""
Pieces = Callable[[], Generator[bytes, None, None]]
Judge = Callable[[Lines], TableLayout]


@dataclass(frozen=True)
class Table:
    layout: TableLayout
    values: Source
    texts: dict[int, list[str]]
    """The cells of each column of annotations, in the rows of data."""

    @property
    def labels(self) -> list[str]:
        """Those of the rows, if they have any."""
        column = self.layout.heading[1]
        return [] if column is None else self.texts.get(column, [])

    def keeping(self, is_kept: np.ndarray) -> Table:
        """Only these rows of data."""
        if is_kept.all():
            return self
        texts = {key: list(compress(cells, is_kept.tolist())) for key, cells in self.texts.items()}
        return Table(self.layout, take(self.values, {"rows": np.flatnonzero(is_kept)}), texts)


def read_table(pieces: Pieces, location: Location, request: Request, judge: Judge) -> Table:
    layout, head = _first_layout(pieces, judge)
    for _ in range(3):  # Later lines may show a column to be text, or the decimal mark.
        if layout is None:
            break
        body = _Body(layout, location, request)
        lines, is_whole = _parse(pieces, head, body)
        layout = judge(dict(sorted(lines.items())))
        if is_whole and (table := body.table(layout, lines)):
            return table
        if body.agrees_with(layout) and body.layout.grid.style == layout.grid.style:
            break
    if layout and request.memory:
        need = _BYTES_A_CHARACTER * sum(map(len, pieces()))
        if need > request.memory:
            raise InputError(
                f"{location} has line breaks inside cells, or many lines that are no rows of "
                f"numbers, so it is read whole: raise memory= to {size_text(need)}, or remove them."
            )
    return _whole(pieces, judge, location)


def _whole(pieces: Pieces, judge: Judge, location: Location) -> Table:
    lines = dict(enumerate(b"".join(pieces()).decode().split("\n"), 1))
    layout = judge(lines)
    values = array_source(layout.grid.values[np.ix_(*layout.data)], str(location))
    columns, rows = layout.text_columns(), np.flatnonzero(layout.data[0]).tolist()
    texts = [[cells[row] for row in rows] for cells in layout.grid.texts(1, columns)]
    return Table(layout, replace(values, dims=DIMS), dict(zip(columns, texts, strict=True)))


class _Body:
    """The plain rows of a table, as they are parsed."""

    def __init__(self, layout: TableLayout, location: Location, request: Request) -> None:
        self.layout = layout
        self.spool = Spool(int(layout.data[1].sum()), location, request)
        self.texts: dict[int, list[str]] = {column: [] for column in layout.text_columns()}
        self.lines: list[np.ndarray] = []
        self.next_line = 1

    def add(self, rows: ParsedPiece) -> None:
        self.spool.append(rows.values)
        self.lines.append(self.next_line + rows.lines)
        self.next_line += rows.n_lines
        for column, cells in zip(self.texts.values(), rows.texts, strict=True):
            column += cells

    def agrees_with(self, layout: TableLayout) -> bool:
        ours, theirs = self.layout.grid, layout.grid
        return (
            ours.text.delimiter == theirs.text.delimiter
            and ours.style.decimal == theirs.style.decimal
            and np.array_equal(self.layout.data[1], layout.data[1])
            and set(layout.text_columns()) <= self.texts.keys()
        )

    def table(self, layout: TableLayout, excerpt: Lines) -> Table | None:
        """Without the rows that the final layout leaves out. None if it wants others."""
        lines, data = np.concatenate(self.lines), layout.data_lines()
        if not self.agrees_with(layout) or not np.isin(data, lines).all():
            return None
        spool = self.spool
        shape = spool.n_rows, spool.width
        values = Source(str(spool.location), spool.reader(), DIMS, shape, np.dtype(np.float64))
        texts = {column: self.texts[column] for column in layout.text_columns()}
        return Table(layout, values, texts).keeping(~np.isin(lines, list(excerpt.keys() - data)))


def _first_layout(pieces: Pieces, judge: Judge) -> tuple[TableLayout | None, Lines]:
    """The layout that the first lines suggest. None for a short table."""
    scale = 1
    while True:
        with closing(pieces()) as stream:
            head = _head(stream, scale)
        if head is None:
            return None, {}
        try:
            return judge(head | {len(head) + 1: ""}), head
        except InputError:  # More lines may settle a doubt, or get past a long preamble.
            if scale > 1:
                raise
            scale = 40


def _head(pieces: Iterator[bytes], scale: int) -> Lines | None:
    head: Lines = {}
    count = size = seen = 0
    for piece in pieces:
        seen += len(piece)
        for line in io.BytesIO(piece):
            is_enough = count >= _FEWEST_LINES and size >= scale * _HEAD_BYTES
            if (is_enough or count >= scale * _HEAD_LINES) and _may_end_at(head[len(head)]):
                is_long = seen > SHORT_BYTES or piece.count(b"\n") > _SHORT_LINES
                return head if is_long or next(pieces, None) else None
            head[len(head) + 1] = text = line.decode().removesuffix("\n")
            if text.strip() and not COMMENT.match(text):
                count, size = count + 1, size + len(text)
    return None


def _parse(pieces: Pieces, head: Lines, body: _Body) -> tuple[Lines, bool]:
    """The excerpt, and whether the end was reached before too many lines were odd."""
    parser = BodyParser(body.layout)
    excerpt, ending = dict(head), b""
    between: Lines = {}
    tail: deque[tuple[int, bytes]] = deque(maxlen=_TAIL_LINES)
    with closing(pieces()) as stream:
        for piece, rows in parser.parse_all(_with_head_apart(stream, len(head))):
            first = body.next_line
            body.add(rows)
            for index, line in rows.odd.items():
                excerpt[first + index] = line
                if len(excerpt) > 6 * len(head) and _may_end_at(line):
                    return excerpt | between | {body.next_line: ""}, False
            last = _last_lines(piece, min(_TAIL_LINES, rows.n_lines))
            tail.extend(enumerate(last, body.next_line - len(last)))
            if rows.n_lines > 100 and len(between) < _MOST_BETWEEN:
                between |= {number: line.decode() for number, line in list(tail)[-2:]}
            ending = piece[-1:]
    excerpt |= between | {number: line.decode() for number, line in tail}
    return excerpt | ({body.next_line: ""} if ending == b"\n" else {}), True


def _may_end_at(line: str) -> bool:
    """False for a line that opens a quoted cell, which the next line may close."""
    return line.count('"') % 2 == 0 or not _OPENING.search(line)


def _with_head_apart(pieces: Iterator[bytes], n_lines: int) -> Iterator[bytes]:
    """Headers and footers would send the whole of their pieces the slow way."""
    *head, rest = next(pieces).split(b"\n", n_lines)
    previous = b"\n".join([*head, b""])
    for piece in filter(None, chain([rest], pieces)):
        yield from filter(None, [previous])
        previous = piece
    ending = b"\n" * previous.endswith(b"\n")
    tail = b"\n".join(_last_lines(previous, _TAIL_LINES)) + ending
    yield from filter(None, [previous[: -len(tail)], tail])


def _last_lines(piece: bytes, count: int) -> list[bytes]:
    return piece.removesuffix(b"\n").rsplit(b"\n", count)[-count:]
