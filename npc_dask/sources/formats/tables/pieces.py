"""The body of a long table, piece by piece, once its layout is known."""

from __future__ import annotations

import codecs
import csv
import io
from array import array
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.files.access import reading
from npc_dask.sources.files.lines import open_decompressed, plain_text
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.delimited import COMMENT, ends_in_quotes, split_cells
from npc_dask.sources.formats.tables.layout import RULING, TableLayout
from npc_dask.sources.formats.tables.numbers import MISSING

if TYPE_CHECKING:
    import pyarrow as pa

PIECE_BYTES = 2**20
_THREADS = 2
_MOST_COLUMNS = 64
"""Arrow pays for every column of every piece, so more numbers are handed to it as one column."""
_SPELLINGS = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}


def pieces_of(location: Location, notes: list[str]) -> Generator[bytes, None, None]:
    """A file in UTF-8, cut after line feeds."""
    with reading(location, "text"), open_decompressed(location) as file:
        head = file.read(4096)
        file.seek(0)
        blocks: Iterable[bytes] = iter(lambda: file.read(PIECE_BYTES), b"")
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and b"\0\0" not in head[:4]:
            text = io.TextIOWrapper(file, "utf-16", newline="")
            blocks = iter(lambda: text.read(PIECE_BYTES).encode(), b"")
        elif b"\0" in head:
            blocks = [plain_text(file.read(), location, notes).encode()]
        rest = b""
        for block in blocks:
            end = 1 + (block.rfind(b"\n") if b"\n" in block else block.rstrip(b"\r").rfind(b"\r"))
            if end:
                yield _plain(rest + memoryview(block)[:end], location, notes)
            rest = block[end:] if end else rest + block
        if rest := rest.rstrip(b"\x1a"):
            yield _plain(rest, location, notes)


def _plain(piece: bytes, location: Location, notes: list[str]) -> bytes:
    is_plain = piece.isascii() and b"\0" not in piece and b"\r" not in piece
    return piece if is_plain else plain_text(piece, location, notes).encode()


@dataclass
class ParsedPiece:
    """What one piece holds. Its lines are counted from 0."""

    n_lines: int
    values: np.ndarray
    lines: np.ndarray
    """Where each row of values stands."""
    texts: list[list[str]]
    """For each column of annotations, its cell in each row of values."""
    odd: dict[int, str] = field(default_factory=dict)
    """The lines that are not plain rows of numbers."""


class BodyParser:
    """Takes the rows that plainly fit a layout, and judges no other."""

    def __init__(self, layout: TableLayout) -> None:
        text = layout.grid.text
        self.delimiter, self.width, self.style = text.delimiter, text.width, layout.grid.style
        self.n_fields = text.rows[int(np.argmax(layout.data[0]))].n_fields
        self.numbers, self.texts = np.flatnonzero(layout.data[1]).tolist(), layout.text_columns()
        self.label = layout.heading[1]
        self.has_comments = not all(row.is_comment for row in text.rows[1:])
        self.is_block = self.numbers[-1] - self.numbers[0] + 1 == len(self.numbers)

    def parse_all(self, pieces: Iterable[bytes]) -> Iterator[tuple[bytes, ParsedPiece]]:
        """In order, with few pieces in memory at a time."""
        with ThreadPoolExecutor(_THREADS) as pool:
            waiting: deque[tuple[bytes, Future[ParsedPiece]]] = deque()
            for piece in pieces:
                waiting.append((piece, pool.submit(self.parse, piece)))
                if len(waiting) > _THREADS:
                    oldest, rows = waiting.popleft()
                    yield oldest, rows.result()
            yield from ((piece, rows.result()) for piece, rows in waiting)

    def parse(self, piece: bytes) -> ParsedPiece:
        return self._compiled(piece) or self._line_by_line(piece)

    def _line_by_line(self, piece: bytes) -> ParsedPiece:
        lines = piece.decode().removesuffix("\n").split("\n")
        flat, kept, odd = array("d"), [], {}
        texts: list[list[str]] = [[] for _ in self.texts]
        block = slice(self.numbers[0], self.numbers[-1] + 1)
        for index, line in enumerate(lines):
            if not line.strip().strip(self.delimiter + " "):
                continue
            if cells := self._cells(line):
                wanted = cells[block] if self.is_block else [cells[i] for i in self.numbers]
                others = self.style.extend(flat, wanted)
                if not others and not self._is_spacer(cells, wanted):
                    kept.append(index)
                    for column, position in zip(texts, self.texts, strict=True):
                        column.append(cells[position].strip())
                    continue
                del flat[-len(wanted) :]
            odd[index] = line
        values = np.frombuffer(flat).reshape(len(kept), len(self.numbers))
        return ParsedPiece(len(lines), values, np.array(kept, np.int64), texts, odd)

    def _cells(self, line: str) -> list[str] | None:
        if (self.has_comments and COMMENT.match(line)) or ends_in_quotes(line, self.delimiter):
            return None
        try:
            cells = split_cells(line, self.delimiter)
        except csv.Error:
            return None
        fits = len(cells) >= self.width and not "".join(cells[self.width :]).strip()
        return cells if fits else None

    def _is_spacer(self, cells: list[str], numbers: list[str]) -> bool:
        is_unnamed = self.label is not None and not cells[self.label].strip(RULING)
        return is_unnamed and not "".join(numbers).strip()

    def _compiled(self, piece: bytes) -> ParsedPiece | None:
        """None if any line needs a closer look."""
        is_marked = self.has_comments and (b"#" in piece or b"!" in piece)
        if is_marked and any(map(COMMENT.match, piece.decode().split("\n"))):
            return None
        is_last_block = self.is_block and self.numbers[-1] == self.n_fields - 1
        is_wide = len(self.numbers) > _MOST_COLUMNS and is_last_block
        parsed = self._as_one_column(piece) if is_wide else self._by_columns(piece)
        if parsed is None or self._may_have_spacers(*parsed):
            return None
        values, texts = parsed
        return ParsedPiece(len(values), values, np.arange(len(values)), texts)

    def _by_columns(self, piece: bytes) -> tuple[np.ndarray, list[list[str]]] | None:
        spare = range(self.width, self.n_fields)
        table = self._arrow(piece, self.n_fields, self.numbers, [*self.texts, *spare])
        if table is None or any(any(table[str(i)].to_pylist()) for i in spare):
            return None
        # A quoted cell may have swallowed line breaks.
        if b'"' in piece and (piece.count(b'"') % 2 or len(table) != len(piece.splitlines())):
            return None
        texts = [[cell.strip() for cell in table[str(i)].to_pylist()] for i in self.texts]
        return matrix_of(table.select(range(len(self.numbers)))), texts

    def _as_one_column(self, piece: bytes) -> tuple[np.ndarray, list[list[str]]] | None:
        delimiter, leading, numbers = self.delimiter.encode(), [], []
        for line in piece.splitlines():
            rest = line.split(delimiter, self.numbers[0])[-1]
            cells = split_cells(line[: len(line) - len(rest)].decode() + "0", self.delimiter)
            is_whole = len(cells) - 1 == self.numbers[0] and cells[-1] == "0"
            if not is_whole or rest.count(delimiter) + 1 != len(self.numbers):
                return None
            leading.append(cells)
            numbers.append(rest.replace(delimiter, b"\n"))
        table = self._arrow(b"\n".join([*numbers, b""]), 1, [0], [])
        if table is None or len(table) != len(leading) * len(self.numbers):
            return None
        texts = [[cells[i].strip() for cells in leading] for i in self.texts]
        return matrix_of(table).reshape(len(leading), -1), texts

    def _arrow(
        self, text: bytes, width: int, numbers: list[int], texts: list[int]
    ) -> pa.Table | None:
        import pyarrow as pa
        from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

        types = dict.fromkeys(map(str, numbers), pa.float64())
        types |= dict.fromkeys(map(str, texts), pa.string())
        names = list(map(str, range(width)))
        try:
            return read_csv(
                pa.BufferReader(text),
                ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
                ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    # Between blanks, an empty cell is only more space.
                    null_values=list(_SPELLINGS - {""} if self.delimiter == " " else _SPELLINGS),
                    decimal_point=self.style.decimal,
                ),
                memory_pool=pa.system_memory_pool(),
            )
        except pa.ArrowInvalid:
            return None

    def _may_have_spacers(self, values: np.ndarray, texts: list[list[str]]) -> bool:
        rows = np.flatnonzero(np.isnan(values[:, 0]))
        empty = rows[np.isnan(values[rows]).all(axis=1)]
        if self.label is None:
            return bool(len(empty))
        labels = texts[self.texts.index(self.label)]
        return any(not labels[row].strip(RULING) for row in empty)


def matrix_of(table: pa.Table) -> np.ndarray:
    """An Arrow table of float64 as rows, with NaN for nulls. Arrow's own ways load pandas."""
    import pyarrow as pa

    pool = pa.system_memory_pool()
    (batch,) = table.combine_chunks(pool).to_batches()
    tensor = batch.to_tensor(null_to_nan=True, row_major=False, memory_pool=pool)
    return np.ascontiguousarray(tensor.to_numpy())
