"""Tables of text as sources: which layout one has, and what its labels are."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import Lazy, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.table_annotations import read_labels, text_array, typed
from npc_dask.sources.formats.tables.table_conventions import Convention, convention_of
from npc_dask.sources.formats.tables.table_layout import (
    Grid,
    Layout,
    chosen_layout,
    declared_layout,
    find_layout,
    is_tally,
)
from npc_dask.sources.formats.tables.table_numbers import NumberStyle, is_missing
from npc_dask.sources.formats.tables.table_pieces import pieces_of
from npc_dask.sources.formats.tables.table_preambles import Preamble, preamble_of
from npc_dask.sources.formats.tables.table_reading import DIMS, Judge, Lines, Table, read_table
from npc_dask.sources.formats.tables.table_records import Records

Read = Callable[[Judge], Table]


def table_source(location: Location, request: Request) -> Source:
    source = text_source(location, request)
    if source.variable:
        raise InputError(
            f"{location} holds one sample: give the files of all samples, as a glob or a list."
        )
    return source


def text_source(location: Location, request: Request, *others: Convention) -> Source:
    """A file of one sample comes as one column, with its measure as the `variable`."""
    doubts: list[str] = []
    read = partial(read_table, partial(pieces_of, location, doubts), location=location)
    source = _described(partial(read, request=request), _Judge(location, request, others=others))
    return replace(source, notes=(*source.notes, *dict.fromkeys(doubts)))


def cells_source(read: Read, name: object, request: Request, style: NumberStyle | None) -> Source:
    """For workbooks and Parquet, whose cells `read` shows to the judge as text."""
    return _described(read, _Judge(name, request, style))


@dataclass
class _Judge:
    """Gives lines their layout, and remembers on what grounds."""

    name: object
    request: Request
    style: NumberStyle | None = None
    others: tuple[Convention, ...] = ()
    preamble: Preamble | None = None
    convention: Convention | None = None
    is_chosen: bool = False

    def __call__(self, lines: Lines) -> Layout:
        self.preamble = preamble = preamble_of(lines, self.name)
        own = preamble.own_lines if preamble else ()
        texts = ["" if number in own else line for number, line in lines.items()]
        records = Records(texts, self.name, list(lines))
        first = [cell.strip() for cell in records.cells(0)]
        self.convention = convention = convention_of(first, *self.others)
        is_one_sample = bool(convention and convention.measure)
        refuse_options(self.request, self.name, but=("variable",) * is_one_sample)
        # A tool's numbers have decimal points, unless a spreadsheet has saved them again.
        is_original = (convention or preamble) and records.delimiter == "\t"
        is_original = is_original and not any("," in text[-12:] for text in texts[:400])
        grid = Grid(records, self.style or (NumberStyle() if is_original else None))
        if convention:
            return self._of_convention(grid, convention, first)
        if preamble:
            rows, columns = preamble.labels
            return declared_layout(grid, rows, np.arange(len(first)) >= columns, 0)
        for header in range(min(5, len(records.rows)) if self.request.samples is not None else 0):
            chosen = self.named(grid.texts(0, [header])[0], "columns")
            if chosen.any() and (layout := chosen_layout(grid, header, chosen)):
                self.is_chosen = True
                return layout
        self.is_chosen = False
        return find_layout(grid)

    def _of_convention(self, grid: Grid, convention: Convention, first: list[str]) -> Layout:
        if convention.measure:
            columns = convention.measured(first, self.request.variable, self.name)
        else:
            columns = convention.usual_columns(first)
            chosen = self.named(first, "columns") & convention.data_columns(first)
            if (chosen & ~columns).any() and convention.samples == "columns":
                columns = chosen
        layout = declared_layout(grid, 0 if convention.header else 1, columns, convention.label)
        kept = convention.annotations
        is_descriptive = ~convention.data_columns(first)
        # Text among the samples' columns was asked for, as featureCounts' extra attributes are.
        is_text = columns & ~layout.data[1]
        layout.unread = {
            int(line)
            for line in np.flatnonzero(~layout.data[1])
            if not ((kept is None or line in kept) if is_descriptive[line] else is_text[line])
        }
        return layout

    def named(self, labels: list[str], dim: str) -> np.ndarray:
        """Which of these labels `samples` asks for, unless the samples are said to be elsewhere."""
        asked, elsewhere = self.request.samples, 1 - DIMS.index(dim)
        if asked is None or str(self.request.sample_dim) in (DIMS[elsewhere], str(elsewhere)):
            return np.zeros(len(labels), bool)
        if isinstance(asked, str | os.PathLike):
            is_file = "://" in str(asked) or os.path.isfile(asked)  # noqa: PTH113
            path, asked = asked, [] if is_file else [asked]
            with suppress(InputError):  # The selection reads it again, and says what is wrong.
                asked = read_labels(path, labels) if is_file else asked
        wanted = set(map(str, asked if np.iterable(asked) else ()))
        patterns = [text for text in wanted - set(labels) if re.search(r"[*?\[]", text)]
        return np.array(
            [one in wanted or any(fnmatchcase(one, p) for p in patterns) for one in labels], bool
        )


def _described(read: Read, judge: _Judge) -> Source:
    table = read(judge)
    layout, convention, preamble = table.layout, judge.convention, judge.preamble
    if judge.is_chosen and table.values.shape[0] < len(layout.data[1]):
        # In a wide table, a pattern meant for the rows may fit some columns by chance.
        labels = table.texts.get(layout.heading[1] or 0, [])
        if judge.named(labels, "rows").any():
            return _described(read, replace(judge, request=replace(judge.request, samples=None)))
    coords, notes = _coords(table, convention)
    source = replace(table.values, coords=coords, warnings=tuple(layout.warnings))
    if preamble:
        source = preamble.completed(source, layout)
    if tool := convention or preamble:
        dim, reason = convention.samples if convention else "columns", f"as {tool.name} has it"
    elif judge.is_chosen:
        dim, reason = "columns", "whose names fit those asked for"
    elif source.shape[0] == source.shape[1]:
        dim, reason = "rows", "by habit, since the table is square"
    else:
        dim, reason = DIMS[int(np.argmin(source.shape))], "the table's shorter side"
    source = replace(source, sample_dim=dim, sample_dim_reason=reason)
    source = replace(source, notes=(*_notes(layout, source, convention), *notes, *layout.notes))
    if convention and convention.measure:
        names = convention.header or layout.names(1)
        return replace(source, variable=names[int(np.argmax(layout.data[1]))])
    return _as_genotypes(source) if convention and convention.genotypes else source


def _coords(table: Table, convention: Convention | None) -> tuple[dict[str, Coord], list[str]]:
    """The rows and columns that are not data, which label the other side; and a note."""
    layout, grid = table.layout, table.layout.grid
    rows = np.flatnonzero(~layout.data[0]).tolist()
    across = (np.array(row, object)[layout.data[1]].tolist() for row in grid.texts(0, rows))
    renamed = dict(convention.annotations or {}) if convention else {}
    coords, tallies = {}, []
    for axis, lines in enumerate((dict(zip(rows, across, strict=True)), table.texts)):
        dim, names = DIMS[1 - axis], layout.names(axis)
        for line, cells in lines.items():
            name = renamed.get(line, names[line]) if axis else names[line]
            if line == layout.heading[axis]:
                if axis == 0 and grid.records.rows[line].is_comment and layout.data[1][0]:
                    cells[0] = cells[0].lstrip("#! ")
                coords[dim] = Coord((dim,), Lazy(partial(text_array, cells)))
            elif axis == 0 and is_tally(name):
                tallies.append(name)
            elif not all(map(is_missing, cells)):
                if not name or name in coords or name in DIMS:
                    name = f"{name or DIMS[axis][:-1]}_{line + 1}"
                values = partial(typed, cells, grid.style)
                if convention and name == "chromosome":  # featureCounts has one for each exon.
                    values = partial(text_array, [cell.partition(";")[0] for cell in cells])
                coords[name] = Coord((dim,), Lazy(values))
    return coords, [f"Left out as tallies, not genes: {listing(tallies)}."] * bool(tallies)


def _notes(layout: Layout, source: Source, convention: Convention | None) -> list[str]:
    notes = []
    if convention and not convention.measure:
        taken = listing(np.array(layout.names(1), object)[layout.data[1]], 2)
        notes.append(f"Read as {convention.name}, with the columns {taken}. {convention.hint}")
    elif convention and convention.name:
        notes.append(f"Each is laid out as {convention.name} has it.")
    elif not convention and (skipped := layout.grid.records.skipped):
        lines = listing(skipped).replace("'", "")
        notes.append(f"Skipped as titles or comments: line{'s' * (len(skipped) > 1)} {lines}.")
    if layout.heading[0] is None and not convention:
        notes.append("No header was found, so the first row is data.")
    if annotations := [name for name in source.coords if name not in DIMS]:
        notes.append(f"Taken as annotations, not as data: {listing(annotations)}.")
    if layout.grid.style.decimal == "," and layout.grid.style.certain:
        notes.append("Commas were read as decimal marks.")
    return [note.strip() for note in notes]


def _as_genotypes(source: Source) -> Source:
    """With the names that the other genotype formats give their dimensions and variants."""
    dims = {dim: "samples" if dim == source.sample_dim else "variants" for dim in DIMS}
    coords = {dims.get(n, n): Coord((dims[c.dims[0]],), c.values) for n, c in source.coords.items()}
    if source.sample_dim == "rows":
        parts = zip(*map(_raw_variant, np.asarray(coords["variants"].values)), strict=True)
        for name, cells in zip(("variants", "alt", "ref"), parts, strict=True):
            coords[name] = Coord(("variants",), text_array(cells))
        labels = np.asarray(coords["samples"].values).tolist()
        if len(set(labels)) < len(labels) and "family" in coords:
            pairs = zip(np.asarray(coords["family"].values), labels, strict=True)
            coords["samples"] = Coord(("samples",), np.array([f"{a}_{b}" for a, b in pairs]))
    return replace(
        source, dims=tuple(dims.values()), coords=coords, sample_dim="samples", genotypes=True
    )


def _raw_variant(column: str) -> tuple[str, str, str]:
    """.raw names a column rs1_A or rs1_A(/G): the variant, the counted allele, and the other."""
    named, _, other = column.partition("(/")
    variant, _, counted = named.rpartition("_")
    return variant, counted, other.removesuffix(")") or "."
