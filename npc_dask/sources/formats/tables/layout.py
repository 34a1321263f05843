"""Which rows and columns of a table are data, and which are labels.

Rows and columns follow the same rules, so "line" stands for either here. A layout never changes:
each rule takes one and gives a better one.
"""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError, listing
from npc_dask.sources.formats.tables.conventions import Convention
from npc_dask.sources.formats.tables.delimited import DelimitedText
from npc_dask.sources.formats.tables.numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.preambles import Preamble

_IDENTIFIER = re.compile(
    r"(.*[ _.-])?ids?|id[ _]?ref|[fi]id|(sample|gene|probe|subject|patient|cell|entrez)"
    r"[ _.]?(s|id|name|no|number)?|entrez.*|names?|index|rows?|row\.names|unnamed: 0",
    re.IGNORECASE,
)
_COMPANION = re.compile(
    r"(.*[ _.-])?(detection([ _.]?p[ _.-]?val(ue)?s?)?|p[ _.-]?val(ue)?s?|abs_call|bead_stde(rr|v)|"
    r"(avg_)?nbeads|narrays|array_stdev|m(in|ax)_signal)(?(2)([ _.-].*)?|([.-][0-9_A-Z]+)?)",
    re.IGNORECASE,
)
"""A further column for each sample, which says how good its values are."""
MEASURE = re.compile(
    r"(?<![a-z])(count|tpm|[fr]pkm|cpm|unmethylated|methylated|ibaq|lfq)s?(?![a-z])", re.IGNORECASE
)
_ANNOTATION = re.compile(
    r"label|class|target|group|batch|cluster|condition|treatment|diagnosis|status|outcome|"
    r"phenotype|sex|gender|age|replicate|year|month|day|date|time|timestamp|chr|chrom|chromosome|"
    r"start|end|stop|pos|position|length|width|pat|mat|gweight|eweight|(grand )?totals?|sum|mean|"
    r"average|(gene|exon|transcript|eff|effective)[ _.]?(start|end|length)|basemean|lfcse|"
    r"log2?(fc|foldchange|cpm)|stat|p[ _.-]?val(ue)?|padj|score|fdr|n\.(proteotypic\.)?sequences",
    re.IGNORECASE,
)
RULING = "-–—= "
"""What people type across a row that only parts others."""
_FEWEST_TO_JUDGE = 8
"""Fewer values may be in order, or all distinct, by chance."""


class Grid:
    """Every cell of a table: its number, or NaN and whether it is a word."""

    def __init__(self, text: DelimitedText, style: NumberStyle | None = None) -> None:
        self.text = text
        self.style = style or text.number_style()
        shape = len(text.rows), text.width
        self.words = np.zeros(shape, bool)
        self.unreadable = np.zeros(shape, bool)
        """Cells such as <5 or 12%, which show a line to be data although they are no numbers."""
        self._columns: dict[int, list[str]] = {}
        flat = array("d")
        for row in range(shape[0]):
            cells = text.cells(row)
            for column in self.style.extend(flat, cells):
                kind = self.unreadable if resembles_number(cells[column]) else self.words
                kind[row, column] = True
        self.values = np.frombuffer(flat).reshape(shape)
        self.numeric = ~np.isnan(self.values) | self.unreadable

    def texts(self, axis: int, lines: list[int]) -> list[list[str]]:
        """The cells of some rows (axis 0) or columns (axis 1), as written."""
        if axis == 0:
            return [[cell.strip() for cell in self.text.cells(row)] for row in lines]
        if new := [column for column in lines if column not in self._columns]:
            self._columns |= {column: [] for column in new}
            for row in range(len(self.values)):
                cells = self.text.cells(row, max(new) + 1)
                for column in new:
                    self._columns[column].append(cells[column].strip())
        return [self._columns[column] for column in lines]


@dataclass(frozen=True)
class TableLayout:
    """For rows (0) and columns (1): which are data, and which one holds the other's labels."""

    grid: Grid
    data: tuple[np.ndarray, np.ndarray]
    heading: tuple[int | None, int | None] = (None, None)
    unread: frozenset[int] = frozenset()
    """Columns that are neither data nor annotations."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    convention: Convention | None = None
    preamble: Preamble | None = None
    is_chosen: bool = False
    """Whether the columns of data are those that `samples` asks for."""

    def with_data(self, axis: int, is_data: np.ndarray) -> TableLayout:
        return replace(self, data=(self.data[0], is_data) if axis else (is_data, self.data[1]))

    def without(self, axis: int, lines: ArrayLike) -> TableLayout:
        """These lines, by position or by mask, are no data."""
        is_data = self.data[axis].copy()
        is_data[np.asarray(lines)] = False
        return self.with_data(axis, is_data)

    def ignoring(self, columns: Iterable[int | np.integer]) -> TableLayout:
        return replace(self, unread=self.unread | set(map(int, columns)))

    def noting(self, note: str) -> TableLayout:
        return replace(self, notes=(*self.notes, note))

    def warning(self, sentence: str) -> TableLayout:
        return replace(self, warnings=(*self.warnings, sentence))

    def data_lines(self) -> list[int]:
        """The numbers, in the file, of the lines that hold the rows of data."""
        return [self.grid.text.rows[row].line for row in np.flatnonzero(self.data[0])]

    def names(self, axis: int) -> list[str]:
        """What the heading calls every row or column; empty texts without a heading."""
        heading = self.heading[1 - axis]
        if heading is None:
            return [""] * len(self.data[axis])
        return self.grid.texts(1 - axis, [heading])[0]

    def text_columns(self) -> list[int]:
        """The columns of labels and annotations."""
        others = np.flatnonzero(~self.data[1]).tolist()
        return [line for line in others if line not in self.unread or line == self.heading[1]]

    def describe(self, axis: int, line: int, name: str) -> str:
        place = f"column {line + 1:,}" if axis else f"row {self.grid.text.rows[line].line:,}"
        return f"{place} ({name!r})" if name else place

    def values(self, axis: int, line: int) -> np.ndarray:
        """The numbers of one line, where it crosses the data."""
        return np.take(self.grid.values, line, axis)[self.data[1 - axis]]


def find_layout(grid: Grid) -> TableLayout:
    """Tell data from labels, with nothing known of the table."""
    n_rows, n_columns = grid.values.shape
    layout = TableLayout(grid, (np.ones(n_rows, bool), np.ones(n_columns, bool)))
    for axis in (1, 0, 1):
        layout = layout.with_data(axis, ~_mostly_words(layout, axis))
    _must_hold_numbers(layout)
    for axis in (0, 1):
        layout = _without_numeric_heading(layout, axis)
    layout = replace(layout, heading=(_heading(layout, 0), _heading(layout, 1)))
    layout = _without_companions(layout)
    for axis in (0, 1):
        layout = _without_numeric_annotations(_without_spacers(layout, axis), axis)
    if layout.heading[1] is None:  # The labels may also follow the data.
        names, others = layout.names(1), np.flatnonzero(~layout.data[1]).tolist()
        labels = next((line for line in others if is_identifier(names[line])), None)
        layout = replace(layout, heading=(layout.heading[0], labels))
    return _checked(layout)


def declared_layout(grid: Grid, first_row: int, columns: np.ndarray, label: int) -> TableLayout:
    """The data of a known tool: these columns, unless they hold text, from this row on."""
    rows = np.arange(len(grid.values)) >= first_row
    layout = TableLayout(grid, (rows, columns), (0 if first_row else None, label))
    layout = _without_spacers(layout.without(1, _mostly_words(layout, 1)), 0)
    has_total = layout.names(0)[-1].lower() in ("total", "grand total", "sum")
    return _checked(layout.without(0, -1) if has_total else layout)


def chosen_layout(grid: Grid, header: int, columns: np.ndarray) -> TableLayout | None:
    """The columns that the user named, whatever the others hold. None if they are no samples."""
    layout = TableLayout(grid, (np.arange(len(grid.values)) > header, columns), (header, None))
    is_text, names = _mostly_words(layout, 1), layout.names(1)
    layout, columns = layout.without(1, is_text), columns & ~is_text
    if columns[0] or columns.sum() < 2:
        return None
    with suppress(InputError):  # Where the others do no harm, the labels stay what they were.
        usual = find_layout(grid)
        if usual.heading[0] == header and (usual.data[1] & columns).any():
            unwanted = np.flatnonzero(usual.data[1] & ~columns)
            return _checked(replace(usual.without(1, unwanted).ignoring(unwanted), warnings=()))
    is_named = not names[0] or is_identifier(names[0].strip("# "))
    if not (grid.words[header, columns].all() or (header == 0 and is_named)):
        return None  # They may be values that look like the labels asked for.
    layout = layout.without(0, _mostly_words(layout, 0))
    leading = np.flatnonzero(is_text[: np.argmax(columns)]).tolist()
    layout = replace(layout, heading=(header, 0 if is_named else _most_varied(layout, 1, leading)))
    layout = _without_numeric_annotations(_without_spacers(_without_companions(layout), 0), 0)
    others = np.flatnonzero(~layout.data[1] & ~is_text)
    return _checked(layout.ignoring(at for at in others if not _ANNOTATION.fullmatch(names[at])))


def _checked(layout: TableLayout) -> TableLayout:
    _must_hold_numbers(layout)
    _refuse_stray_words(layout)
    names = layout.names(1)
    measures = [MEASURE.search(names[line]) for line in np.flatnonzero(layout.data[1])[:2000]]
    columns_of = Counter(found[1].lower() for found in measures if found)
    kinds = {found[1].lower(): found[0] for found in measures if found}
    several = [kinds[kind] for kind, count in columns_of.items() if count > 1]
    if len(several) < 2 or columns_of.total() <= len(measures) / 2:
        return layout
    return layout.warning(
        f"The columns of {layout.grid.text.name} hold several measures "
        f"({listing(several)}), all read as data: choose one, as in samples='*{several[0]}*'."
    )


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name))


def _without_companions(layout: TableLayout) -> TableLayout:
    names = layout.names(1)
    found = [line for line in np.flatnonzero(layout.data[1]) if _COMPANION.fullmatch(names[line])]
    if not 1 < len(found) < layout.data[1].sum():
        return layout
    note = f"Left out as statistics of the values: {listing([names[i] for i in found], 2)}."
    return layout.without(1, found).ignoring(found).noting(note)


def _count(cells: np.ndarray, layout: TableLayout, axis: int) -> np.ndarray:
    """For each line, how many of its cells that cross the data are marked."""
    return cells.compress(layout.data[1 - axis], axis=1 - axis).sum(axis=1 - axis)


def _mostly_words(layout: TableLayout, axis: int) -> np.ndarray:
    grid = layout.grid
    words, numbers = _count(grid.words, layout, axis), _count(grid.numeric, layout, axis)
    wordy = words > numbers
    # A line of "below detection" with some numbers is spoilt data. But labels, which stand at the
    # edges, may include a few numbers, and those in the first line any share of whole ones.
    inside = np.logical_or.accumulate(~wordy) & np.logical_or.accumulate(~wordy[::-1])[::-1]
    spoilt = (numbers > 1) & (inside | (numbers > words / 10))
    spoilt[0] &= (_finite(layout.values(axis, 0)) % 1 > 0).sum() > 1
    return wordy & ~spoilt


def _without_numeric_heading(layout: TableLayout, axis: int) -> TableLayout:
    """Labels may be numbers: years, wavelengths, gene ids, or the 0, 1, 2 that pandas writes."""
    if not layout.data[axis][0] or layout.data[axis].sum() < 2:
        return layout
    text, kind = layout.grid.text, ("row", "column")[axis]
    corner = text.cells(0)[0].strip().lstrip("#").strip()
    others = np.flatnonzero(layout.data[axis])[1:]
    skip = int(layout.data[1 - axis][0])  # The corner may belong to the other heading.
    first, second = (layout.values(axis, line)[skip:] for line in (0, others[0]))
    steps = None if axis == 0 else _FEWEST_TO_JUDGE + 2  # An excerpt skips rows further down.
    is_counter = _rises(first) and np.ptp(np.diff(first[:steps])) == 0 and not _rises(second)
    looks_like_labels = _distinct(first) and (_whole(first) or _rises(first))
    if (
        _IDENTIFIER.fullmatch(corner)
        or text.short_header
        or (not corner and not layout.data[1 - axis][0])
        or (not corner and looks_like_labels and not _whole(second))
        or is_counter
        or (_distinct(first) and _whole(first) and _others_have_decimals(layout, axis, 0))
        or (axis == 0 and _rises(first) and not _rises(second))
    ):
        note = f"The numbers in the first {kind} were taken as labels, not as data."
        return layout.without(axis, 0).noting(note)
    if looks_like_labels and (
        (_rises(first) and not _rises(second))
        or np.median(first) > np.nanmax(layout.grid.values[1:, 1:], initial=0)
    ):
        return layout.warning(
            f"The first {kind} of {text.name} was read as data, but its "
            "numbers look like labels: if they are, write 'id' in the table's first cell."
        )
    return layout


def _heading(layout: TableLayout, axis: int) -> int | None:
    """Of the lines before the data, the first that tells the samples or features apart."""
    return _most_varied(layout, axis, list(range(np.argmax(layout.data[axis]))))


def _most_varied(layout: TableLayout, axis: int, lines: list[int]) -> int | None:
    if len(lines) < 2:
        return lines[0] if lines else None
    crossing = np.flatnonzero(layout.data[1 - axis])
    variety = [len({line[i] for i in crossing}) for line in layout.grid.texts(axis, lines)]
    return lines[int(np.argmax(variety))]


def _without_numeric_annotations(layout: TableLayout, axis: int) -> TableLayout:
    """At either edge of the data, numbers under a name such as "label" or "age" are not data."""
    names = layout.names(axis)
    for step in (1, -1):
        for line in np.flatnonzero(layout.data[axis])[::step][:-1]:
            name = names[line].strip("'# ")
            if _ANNOTATION.fullmatch(name) or _IDENTIFIER.fullmatch(name):
                layout = layout.without(axis, line)
                continue
            values = layout.values(axis, line)
            if _whole(values) and np.ptp(values) and _others_have_decimals(layout, axis, line):
                layout = layout.warning(
                    f"In {layout.grid.text.name}, {layout.describe(axis, line, name)} was read "
                    "as data, but it alone holds whole numbers: if it is not data, delete it or "
                    "name it 'label'."
                )
            break
    return layout


def _without_spacers(layout: TableLayout, axis: int) -> TableLayout:
    """A line with neither a name nor a number is no sample and no feature."""
    if layout.heading[1 - axis] is None:
        return layout
    unnamed = np.array([not name.strip(RULING) for name in layout.names(axis)])
    marks = _count(layout.grid.numeric | layout.grid.words, layout, axis)
    return layout.without(axis, unnamed & (marks == 0))


def _refuse_stray_words(layout: TableLayout) -> None:
    grid, (rows, columns) = layout.grid, layout.data
    stray = (grid.words | grid.unreadable) & rows[:, None] & columns
    if stray.any():
        row, column = map(int, np.unravel_index(np.argmax(stray), stray.shape))
        places = [
            layout.describe(axis, line, layout.names(axis)[line])
            for axis, line in enumerate((row, column))
        ]
        more = f" (nor are {stray.sum() - 1:,} more cells)" if stray.sum() > 1 else ""
        cure = "correct it, or write NA if it is missing"
        if 0 in (row, column):
            cure += ", or 'id' in the table's first cell if these are labels"
        elif stray[:, column].sum() > 1:
            cure += ", or give samples= a pattern that only the samples' columns match"
        raise InputError(
            f"{grid.text.cells(row)[column].strip()[:40]!r} in {', '.join(places)} of "
            f"{grid.text.name} is not a number{more}: {cure}."
        )


def _must_hold_numbers(layout: TableLayout) -> None:
    if not layout.grid.numeric[np.ix_(*layout.data)].any():
        raise InputError(
            f"{layout.grid.text.name} holds no block of numbers: give a table with one number "
            "for each sample and feature."
        )


def _others_have_decimals(layout: TableLayout, axis: int, line: int) -> bool:
    others = np.flatnonzero(layout.data[axis])
    others = others[others != line]
    sample = [layout.values(axis, other) for other in others[:: max(1, len(others) // 20)]]
    return all((values % 1 > 0).any() for values in map(_finite, sample))


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _judged(test: Callable[[np.ndarray], object]) -> Callable[[np.ndarray], bool]:
    return lambda values: (
        len(values) >= _FEWEST_TO_JUDGE - 1 and bool(np.isfinite(values).all() and test(values))
    )


_rises = _judged(lambda values: (np.diff(values) > 0).all())
_whole = _judged(lambda values: (values % 1 == 0).all())
_distinct = _judged(lambda values: len(np.unique(values)) == len(values))
