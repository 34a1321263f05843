"""Which rows and columns of a table are data, and which are labels.

Rows and columns follow the same rules, so "line" stands for either here.
"""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.formats.tables.table_numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.table_records import Records

_IDENTIFIER = re.compile(
    r"(.*[ _.-])?ids?|id[ _]?ref|[fi]id|(sample|gene|probe|subject|patient|cell|entrez)"
    r"[ _.]?(s|id|name|no|number)?|entrez.*|names?|index|rows?|row\.names|unnamed: 0",
    re.IGNORECASE,
)
_TALLY = re.compile(
    r"__[a-z_]+|N_(unmapped|multimapping|noFeature|ambiguous)|no_feature|ambiguous|too_low_aQual|"
    r"not_aligned|alignment_not_unique|__too_low_aQual"
)
"""The reads that HTSeq and STAR gave to no gene."""
_COMPANION = re.compile(
    r"(.*[ _.-])?(detection([ _.]?p[ _.-]?val(ue)?s?)?|p[ _.-]?val(ue)?s?|abs_call|bead_stde(rr|v)|"
    r"(avg_)?nbeads|narrays|array_stdev|m(in|ax)_signal)(?(2)([ _.-].*)?|([.-][0-9_A-Z]+)?)",
    re.IGNORECASE,
)
"""A further column for each sample, which says how good its values are."""
_MEASURE = re.compile(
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
_FEWEST_TO_JUDGE = 8
"""Fewer values may be in order, or all distinct, by chance."""


class Grid:
    """Every cell of a table: its number, or NaN and whether it is a word."""

    def __init__(self, records: Records, style: NumberStyle | None = None) -> None:
        self.records = records
        self.style = style or records.number_style()
        shape = len(records.rows), records.width
        self.words = np.zeros(shape, bool)
        self.unreadable = np.zeros(shape, bool)
        """Cells such as <5 or 12%, which show a line to be data although they are no numbers."""
        self._columns: dict[int, list[str]] = {}
        flat = array("d")
        for row in range(shape[0]):
            cells = records.cells(row)
            for column in self.style.extend(flat, cells):
                kind = self.unreadable if resembles_number(cells[column]) else self.words
                kind[row, column] = True
        self.values = np.frombuffer(flat).reshape(shape)
        self.numeric = ~np.isnan(self.values) | self.unreadable

    def texts(self, axis: int, lines: list[int]) -> list[list[str]]:
        """The cells of some rows (axis 0) or columns (axis 1), as written."""
        if axis == 0:
            return [[cell.strip() for cell in self.records.cells(row)] for row in lines]
        if new := [column for column in lines if column not in self._columns]:
            self._columns |= {column: [] for column in new}
            for row in range(len(self.values)):
                cells = self.records.cells(row, max(new) + 1)
                for column in new:
                    self._columns[column].append(cells[column].strip())
        return [self._columns[column] for column in lines]


@dataclass
class Layout:
    """For rows (0) and columns (1): which are data, and which one holds the other's labels."""

    grid: Grid
    data: list[np.ndarray]
    heading: list[int | None] = field(default_factory=lambda: [None, None])
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unread: set[int] = field(default_factory=set)
    """Columns that are neither data nor annotations."""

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
        place = f"column {line + 1:,}" if axis else f"row {self.grid.records.rows[line].line:,}"
        return f"{place} ({name!r})" if name else place

    def values(self, axis: int, line: int) -> np.ndarray:
        """The numbers of one line, where it crosses the data."""
        return np.take(self.grid.values, line, axis)[self.data[1 - axis]]


def find_layout(grid: Grid) -> Layout:
    """Tell data from labels, with nothing known of the table."""
    layout = Layout(grid, [np.ones(length, bool) for length in grid.values.shape])
    for axis in (1, 0, 1):
        layout.data[axis] = ~_mostly_words(layout, axis)
    _must_hold_numbers(layout)
    for axis in (0, 1):
        _take_numeric_heading(layout, axis)
    for axis in (0, 1):
        layout.heading[axis] = _heading(layout, axis)
    _drop_companions(layout)
    for axis in (0, 1):
        _drop_spacers(layout, axis)
        _take_numeric_annotations(layout, axis)
    if layout.heading[1] is None:  # The labels may also follow the data.
        names = layout.names(1)
        others = np.flatnonzero(~layout.data[1]).tolist()
        layout.heading[1] = next((line for line in others if is_identifier(names[line])), None)
    return _checked(layout)


def declared_layout(grid: Grid, first_row: int, columns: np.ndarray, label: int) -> Layout:
    """The data of a known tool: these columns, unless they hold text, from this row on."""
    rows = np.arange(len(grid.values)) >= first_row
    layout = Layout(grid, [rows, columns], [0 if first_row else None, label])
    layout.data[1] = columns & ~_mostly_words(layout, 1)
    _drop_spacers(layout, 0)
    layout.data[0][-1] &= layout.names(0)[-1].lower() not in ("total", "grand total", "sum")
    return _checked(layout)


def chosen_layout(grid: Grid, header: int, columns: np.ndarray) -> Layout | None:
    """The columns that the user named, whatever the others hold. None if they are no samples."""
    layout = Layout(grid, [np.arange(len(grid.values)) > header, columns], [header, None])
    is_text, names = _mostly_words(layout, 1), layout.names(1)
    layout.data[1] = columns = columns & ~is_text
    if columns[0] or columns.sum() < 2:
        return None
    with suppress(InputError):  # Where the others do no harm, the labels stay what they were.
        usual = find_layout(grid)
        if usual.heading[0] == header and (kept := usual.data[1] & columns).any():
            unread = usual.unread | set(np.flatnonzero(usual.data[1] & ~columns).tolist())
            return _checked(replace(usual, data=[usual.data[0], kept], warnings=[], unread=unread))
    is_named = not names[0] or is_identifier(names[0].strip("# "))
    if not (grid.words[header, columns].all() or (header == 0 and is_named)):
        return None  # They may be values that look like the labels asked for.
    layout.data[0] &= ~_mostly_words(layout, 0)
    leading = np.flatnonzero(is_text[: np.argmax(columns)]).tolist()
    layout.heading[1] = 0 if is_named else _most_varied(layout, 1, leading)
    _drop_companions(layout)
    _drop_spacers(layout, 0)
    _take_numeric_annotations(layout, 0)
    others = np.flatnonzero(~layout.data[1] & ~is_text).tolist()
    layout.unread |= {line for line in others if not _ANNOTATION.fullmatch(names[line])}
    return _checked(layout)


def _checked(layout: Layout) -> Layout:
    names = layout.names(0)
    if tallies := [row for row in np.flatnonzero(layout.data[0]) if _TALLY.fullmatch(names[row])]:
        layout.data[0][tallies] = False
    _must_hold_numbers(layout)
    _refuse_stray_words(layout)
    _doubt_mixed_measures(layout)
    return layout


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name))


def is_measure(name: str) -> bool:
    return bool(_MEASURE.search(name))


def is_tally(name: str) -> bool:
    return bool(_TALLY.fullmatch(name))


def _drop_companions(layout: Layout) -> None:
    names = layout.names(1)
    found = [line for line in np.flatnonzero(layout.data[1]) if _COMPANION.fullmatch(names[line])]
    if 1 < len(found) < layout.data[1].sum():
        layout.data[1][found] = False
        layout.unread |= set(map(int, found))
        layout.notes.append(
            f"Left out as statistics of the values: {listing([names[i] for i in found], 2)}."
        )


def _doubt_mixed_measures(layout: Layout) -> None:
    names = layout.names(1)
    measures = [_MEASURE.search(names[line]) for line in np.flatnonzero(layout.data[1])[:2000]]
    columns_of = Counter(found[1].lower() for found in measures if found)
    kinds = {found[1].lower(): found[0] for found in measures if found}
    several = [kinds[kind] for kind, count in columns_of.items() if count > 1]
    if len(several) > 1 and columns_of.total() > len(measures) / 2:
        layout.warnings.append(
            f"The columns of {layout.grid.records.name} hold several measures "
            f"({listing(several)}), all read as data: choose one, as in samples='*{several[0]}*'."
        )


def _count(cells: np.ndarray, layout: Layout, axis: int) -> np.ndarray:
    """For each line, how many of its cells that cross the data are marked."""
    return cells.compress(layout.data[1 - axis], axis=1 - axis).sum(axis=1 - axis)


def _mostly_words(layout: Layout, axis: int) -> np.ndarray:
    grid = layout.grid
    words, numbers = _count(grid.words, layout, axis), _count(grid.numeric, layout, axis)
    wordy = words > numbers
    # A line of "below detection" with some numbers is spoilt data. But labels, which stand at the
    # edges, may include a few numbers, and those in the first line any share of whole ones.
    inside = np.logical_or.accumulate(~wordy) & np.logical_or.accumulate(~wordy[::-1])[::-1]
    spoilt = (numbers > 1) & (inside | (numbers > words / 10))
    spoilt[0] &= (_finite(layout.values(axis, 0)) % 1 > 0).sum() > 1
    return wordy & ~spoilt


def _take_numeric_heading(layout: Layout, axis: int) -> None:
    """Labels may be numbers: years, wavelengths, gene ids, or the 0, 1, 2 that pandas writes."""
    if not layout.data[axis][0] or layout.data[axis].sum() < 2:
        return
    records = layout.grid.records
    corner = records.cells(0)[0].strip().lstrip("#").strip()
    others = np.flatnonzero(layout.data[axis])[1:]
    skip = int(layout.data[1 - axis][0])  # The corner may belong to the other heading.
    first, second = (layout.values(axis, line)[skip:] for line in (0, others[0]))
    steps = None if axis == 0 else _FEWEST_TO_JUDGE + 2  # An excerpt skips rows further down.
    is_counter = _rises(first) and np.ptp(np.diff(first[:steps])) == 0 and not _rises(second)
    looks_like_labels = _distinct(first) and (_whole(first) or _rises(first))
    if (
        _IDENTIFIER.fullmatch(corner)
        or records.short_header
        or (not corner and not layout.data[1 - axis][0])
        or (not corner and looks_like_labels and not _whole(second))
        or is_counter
        or (_distinct(first) and _whole(first) and _others_have_decimals(layout, axis, 0))
        or (axis == 0 and _rises(first) and not _rises(second))
    ):
        layout.data[axis][0] = False
        layout.notes.append(
            f"The numbers in the first {('row', 'column')[axis]} were taken as labels, not as data."
        )
    elif looks_like_labels and (
        (_rises(first) and not _rises(second))
        or np.median(first) > np.nanmax(layout.grid.values[1:, 1:], initial=0)
    ):
        layout.warnings.append(
            f"The first {('row', 'column')[axis]} of {records.name} was read as data, but its "
            "numbers look like labels: if they are, write 'id' in the table's first cell."
        )


def _heading(layout: Layout, axis: int) -> int | None:
    """Of the lines before the data, the first that tells the samples or features apart."""
    return _most_varied(layout, axis, list(range(np.argmax(layout.data[axis]))))


def _most_varied(layout: Layout, axis: int, lines: list[int]) -> int | None:
    if len(lines) < 2:
        return lines[0] if lines else None
    crossing = np.flatnonzero(layout.data[1 - axis])
    variety = [len({line[i] for i in crossing}) for line in layout.grid.texts(axis, lines)]
    return lines[int(np.argmax(variety))]


def _take_numeric_annotations(layout: Layout, axis: int) -> None:
    """At either edge of the data, numbers under a name such as "label" or "age" are not data."""
    names = layout.names(axis)
    for step in (1, -1):
        for line in np.flatnonzero(layout.data[axis])[::step][:-1]:
            name = names[line].strip("'# ")
            if _ANNOTATION.fullmatch(name) or _IDENTIFIER.fullmatch(name):
                layout.data[axis][line] = False
                continue
            values = layout.values(axis, line)
            if _whole(values) and np.ptp(values) and _others_have_decimals(layout, axis, line):
                layout.warnings.append(
                    f"In {layout.grid.records.name}, {layout.describe(axis, line, name)} was read "
                    "as data, but it alone holds whole numbers: if it is not data, delete it or "
                    "name it 'label'."
                )
            break


def _drop_spacers(layout: Layout, axis: int) -> None:
    """A line with neither a name nor a number is no sample and no feature."""
    if layout.heading[1 - axis] is not None:
        unnamed = np.array([not name.strip("-–—=") for name in layout.names(axis)])
        marks = _count(layout.grid.numeric | layout.grid.words, layout, axis)
        layout.data[axis] &= ~unnamed | (marks > 0)


def _refuse_stray_words(layout: Layout) -> None:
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
            f"{grid.records.cells(row)[column].strip()[:40]!r} in {', '.join(places)} of "
            f"{grid.records.name} is not a number{more}: {cure}."
        )


def _must_hold_numbers(layout: Layout) -> None:
    if not layout.grid.numeric[np.ix_(*layout.data)].any():
        raise InputError(
            f"{layout.grid.records.name} holds no block of numbers: give a table with one number "
            "for each sample and feature."
        )


def _others_have_decimals(layout: Layout, axis: int, line: int) -> bool:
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
