"""Tables of text as sources: which layout one has, and what its labels are."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import Lazy, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.tables.conventions import Convention, convention_of
from npc_dask.sources.formats.tables.delimited import DelimitedText
from npc_dask.sources.formats.tables.layout import (
    Grid,
    TableLayout,
    chosen_layout,
    declared_layout,
    find_layout,
)
from npc_dask.sources.formats.tables.numbers import NumberStyle, is_missing
from npc_dask.sources.formats.tables.pieces import pieces_of
from npc_dask.sources.formats.tables.preambles import preamble_of
from npc_dask.sources.formats.tables.reading import DIMS, Judge, Lines, Table, read_table
from npc_dask.sources.formats.tables.sample_sheets import named_samples, text_array, typed

_TALLY = re.compile(
    r"__[a-z_]+|N_(unmapped|multimapping|noFeature|ambiguous)|no_feature|ambiguous|too_low_aQual|"
    r"not_aligned|alignment_not_unique|__too_low_aQual"
)
"""The reads that HTSeq and STAR gave to no gene."""


def table_source(location: Location, request: Request) -> Source:
    source = text_source(location, request)
    if source.variable:
        raise InputError(
            f"{location} holds one sample: give the files of all samples, as a glob or a list."
        )
    return source


def text_source(location: Location, request: Request, *others: Convention) -> Source:
    """A file of one sample comes as one column, with its measure as the `variable`."""
    notes: list[str] = []
    read = partial(read_table, partial(pieces_of, location, notes), location, request)
    source = cells_source(read, location, request, None, *others)
    return replace(source, notes=(*source.notes, *dict.fromkeys(notes)))


def cells_source(
    read: Callable[[Judge], Table],
    name: object,
    request: Request,
    style: NumberStyle | None,
    *others: Convention,
) -> Source:
    """Any table, whose lines `read` shows as text to the judge of its layout."""
    table = read(partial(_layout_of, name, request, style, others))
    layout, convention, preamble = table.layout, table.layout.convention, table.layout.preamble
    # In a wide table, a pattern meant for the rows may fit some columns by chance.
    is_wide = table.values.shape[0] < len(layout.data[1])
    if layout.is_chosen and is_wide and _asked_for(table.labels, request, "rows").any():
        return cells_source(read, name, replace(request, samples=None), style, *others)
    if preamble:
        preamble.check_whole(table.values, *layout.data)
    table = _without_tallies(table)
    source = replace(table.values, coords=_coords(table))
    if tool := convention or preamble:
        dim, reason = convention.samples if convention else "columns", f"as {tool.name} has it"
    elif layout.is_chosen:
        dim, reason = "columns", "whose names fit those asked for"
    elif source.shape[0] == source.shape[1]:
        dim, reason = "rows", "by habit, since the table is square"
    else:
        dim, reason = DIMS[int(np.argmin(source.shape))], "the table's shorter side"
    source = replace(source, sample_dim=dim, sample_dim_reason=reason)
    source = replace(source, notes=_notes(table.layout, source), warnings=layout.warnings)
    if convention and convention.measure:
        names = convention.header or layout.names(1)
        return replace(source, variable=names[int(np.argmax(layout.data[1]))])
    return _as_genotypes(source) if convention and convention.genotypes else source


def _layout_of(
    name: object,
    request: Request,
    style: NumberStyle | None,
    others: tuple[Convention, ...],
    lines: Lines,
) -> TableLayout:
    """By the tool that wrote the table, else by the samples asked for, else by the cells."""
    preamble = preamble_of(lines, name)
    own = preamble.own_lines if preamble else ()
    texts = ["" if number in own else line for number, line in lines.items()]
    text = DelimitedText(texts, name, list(lines))
    first = [cell.strip() for cell in text.cells(0)]
    convention = convention_of(first, *others)
    refuse_options(request, name, but=("variable",) * bool(convention and convention.measure))
    # A tool's numbers have decimal points, unless a spreadsheet has saved them again.
    is_original = (convention or preamble) and text.delimiter == "\t"
    is_original = is_original and not any("," in line[-12:] for line in texts[:400])
    grid = Grid(text, style or (NumberStyle() if is_original else None))
    if convention:
        return replace(_by_convention(grid, convention, first, request), preamble=preamble)
    if preamble:
        rows, columns = preamble.labels
        layout = declared_layout(grid, rows, np.arange(len(first)) >= columns, 0)
        return replace(layout, preamble=preamble)
    for header in range(min(5, len(text.rows)) if request.samples is not None else 0):
        asked = _asked_for(grid.texts(0, [header])[0], request, "columns")
        if asked.any() and (chosen := chosen_layout(grid, header, asked)):
            return replace(chosen, is_chosen=True)
    return find_layout(grid)


def _by_convention(
    grid: Grid, convention: Convention, first: list[str], request: Request
) -> TableLayout:
    is_descriptive = ~convention.data_columns(first)
    if convention.measure:
        columns = convention.measured(first, request.variable, grid.text.name)
    else:
        columns = convention.usual_columns(first)
        asked = _asked_for(first, request, "columns") & ~is_descriptive
        if (asked & ~columns).any() and convention.samples == "columns":
            columns = asked
    layout = declared_layout(grid, 0 if convention.header else 1, columns, convention.label)
    kept = convention.annotations
    # Text among the samples' columns was asked for, as featureCounts' extra attributes are.
    return replace(layout, convention=convention).ignoring(
        line
        for line in np.flatnonzero(~layout.data[1])
        if not ((kept is None or line in kept) if is_descriptive[line] else columns[line])
    )


def _asked_for(labels: list[str], request: Request, dim: str) -> np.ndarray:
    """Which of these labels `samples` asks for, unless the samples are said to be elsewhere."""
    asked, elsewhere = request.samples, 1 - DIMS.index(dim)
    if str(request.sample_dim) in (DIMS[elsewhere], str(elsewhere)):
        asked = None
    try:
        asked = named_samples(asked, labels) if isinstance(asked, str | os.PathLike) else asked
    except InputError:  # The selection reads it again, and says what is wrong.
        asked = None
    wanted = set(map(str, asked if np.iterable(asked) else ()))
    return np.array([label in wanted for label in labels], bool)


def _without_tallies(table: Table) -> Table:
    is_tally = np.array([bool(_TALLY.fullmatch(label)) for label in table.labels], bool)
    if not is_tally.any():
        return table
    note = f"Left out as tallies, not genes: {listing(compress(table.labels, is_tally))}."
    return replace(table.keeping(~is_tally), layout=table.layout.noting(note))


def _coords(table: Table) -> dict[str, Coord]:
    """The rows and columns that are not data, which label the other side."""
    layout, grid, convention = table.layout, table.layout.grid, table.layout.convention
    rows = np.flatnonzero(~layout.data[0]).tolist()
    across = (np.array(row, object)[layout.data[1]].tolist() for row in grid.texts(0, rows))
    renamed = dict(convention.annotations or {}) if convention else {}
    coords = {}
    for axis, lines in enumerate((dict(zip(rows, across, strict=True)), table.texts)):
        dim, names = DIMS[1 - axis], layout.names(axis)
        for line, cells in lines.items():
            name = renamed.get(line, names[line]) if axis else names[line]
            if line == layout.heading[axis]:
                if axis == 0 and grid.text.rows[line].is_comment and layout.data[1][0]:
                    cells[0] = cells[0].lstrip("#! ")
                coords[dim] = Coord((dim,), Lazy(partial(text_array, cells)))
            elif not all(map(is_missing, cells)):
                if not name or name in coords or name in DIMS:
                    name = f"{name or DIMS[axis][:-1]}_{line + 1}"
                values = partial(typed, cells, grid.style)
                if convention and name == "chromosome":  # featureCounts has one for each exon.
                    values = partial(text_array, [cell.partition(";")[0] for cell in cells])
                coords[name] = Coord((dim,), Lazy(values))
    if layout.preamble:
        for name, cells in layout.preamble.annotations(grid.text.delimiter, layout.data[1]).items():
            coords.setdefault(name, Coord(("columns",), typed(cells, NumberStyle())))
    return coords


def _notes(layout: TableLayout, source: Source) -> tuple[str, ...]:
    notes, convention = [], layout.convention
    if convention and not convention.measure:
        taken = listing(np.array(layout.names(1), object)[layout.data[1]], 2)
        notes.append(f"Read as {convention.name}, with the columns {taken}. {convention.hint}")
    elif convention and convention.name:
        notes.append(f"Each is laid out as {convention.name} has it.")
    elif not convention and (skipped := layout.grid.text.skipped):
        lines = listing(skipped).replace("'", "")
        notes.append(f"Skipped as titles or comments: line{'s' * (len(skipped) > 1)} {lines}.")
    if layout.heading[0] is None and not convention:
        notes.append("No header was found, so the first row is data.")
    if annotations := [name for name in source.coords if name not in DIMS]:
        notes.append(f"Taken as annotations, not as data: {listing(annotations)}.")
    if layout.grid.style.decimal == "," and layout.grid.style.certain:
        notes.append("Commas were read as decimal marks.")
    return *map(str.strip, notes), *layout.notes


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
        source,
        dims=tuple(dims.values()),
        coords=coords,
        sample_dim="samples",
        genotypes=True,
        ploidies=(2,),
    )


def _raw_variant(column: str) -> tuple[str, str, str]:
    """.raw names a column rs1_A or rs1_A(/G): the variant, the counted allele, and the other."""
    named, _, other = column.partition("(/")
    variant, _, counted = named.rpartition("_")
    return variant, counted, other.removesuffix(")") or "."
