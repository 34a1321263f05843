"""Several tables, and above all one file per sample, as aligners and counters write them."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import PurePosixPath

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.paths import visible_in
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.tables.conventions import (
    QUANTIFICATIONS,
    TWO_COLUMNS,
    Convention,
)
from npc_dask.sources.formats.tables.layout import MEASURE
from npc_dask.sources.formats.tables.spool import Spool
from npc_dask.sources.formats.tables.table import table_source, text_source
from npc_dask.sources.views.concatenation import concatenate
from npc_dask.sources.views.parts import take


def file_or_folder_source(location: Location, request: Request) -> Source:
    """A table, or a folder that holds a folder for each sample."""
    with closing(Probe(location)) as probe:
        is_parent = probe.is_folder and not probe.holds(*QUANTIFICATIONS)
    if not is_parent:
        return table_source(_table_in(location), request)
    tables = {one: table for one in visible_in(location) if (table := _table_in(one)) != one}
    source = joined_tables(list(tables.values()), request, str(location))
    if others := [one.name for one in visible_in(location) if one not in tables]:
        note = f"Skipped, as they hold no sample's table: {listing(others, 4)}."
        return replace(source, notes=(*source.notes, note))
    return source


def _table_in(location: Location) -> Location:
    """The table in one sample's folder. Anything else stands for itself."""
    with closing(Probe(location)) as probe:
        names = filter(probe.holds, QUANTIFICATIONS if probe.is_folder else ())
        return location / next(names, "")


def joined_tables(locations: list[Location], request: Request, name: str) -> Source:
    """Files of one sample each are matched by gene; other tables must agree as arrays do."""
    locations = list(map(_table_in, locations))
    each = replace(request, memory=request.memory and request.memory // len(locations))
    # `variable` makes any table one of one sample.
    named = [Convention(name="", start=r"[^\t]*", measure=request.variable)] * bool(
        request.variable
    )
    sources = (text_source(one, each, TWO_COLUMNS, *named) for one in locations)
    first = next(sources)
    if first.shape[1] == 1 and "rows" in first.coords:
        return _by_gene(first, sources, locations, request, name)
    tables = [first, *sources]
    if first.sample_dim == "columns" and _alike(first, tables[1], "columns"):
        if not _alike(first, tables[1], "rows"):  # as with one file per chromosome
            return concatenate(tables, replace(request, sample_dim="rows"), name)
        columns = np.asarray(first.coords["columns"].values).tolist()
        if any(map(MEASURE.search, columns)) and len(columns) < len(tables):
            raise InputError(
                f"The files of {name} seem to hold one sample each: choose among their columns "
                f"{listing(columns)} with variable=."
            )
    return concatenate(tables, request, name)


def _alike(one: Source, other: Source, dim: str) -> bool:
    """Whether two tables share most of their labels."""
    if dim not in one.coords or dim not in other.coords:
        return dim == "rows"
    ours, theirs = (set(np.asarray(of.coords[dim].values).tolist()) for of in (one, other))
    return len(ours & theirs) > len(ours) / 2


def _by_gene(
    first: Source, others: Iterable[Source], locations: list[Location], request: Request, name: str
) -> Source:
    genes = np.asarray(first.coords["rows"].values)
    spool = Spool(len(genes), locations[0], request)
    is_shared, differing = np.ones(len(genes), bool), []
    notes: dict[str, None] = {}
    for source in chain([first], others):
        if source.shape[1] != 1 or "rows" not in source.coords or source.variable != first.variable:
            raise InputError(
                f"{source.name} is not laid out like {first.name}, which holds one sample: give "
                "only the files that one tool wrote for each sample."
            )
        values = source.data.read((slice(0, source.shape[0]), slice(0, 1)))[:, 0]
        own = np.asarray(source.coords["rows"].values)
        if not np.array_equal(own, genes):
            where = dict(zip(_keys(own), range(len(own)), strict=True))
            positions = np.array([where.get(key, -1) for key in _keys(genes)])
            values, is_shared = values[positions], is_shared & (positions >= 0)
            if len(own) != len(genes) or positions.min() < 0:
                differing.append(source.name)
            if is_shared.sum() < max(len(genes), len(own)) / 2:
                raise InputError(
                    f"{source.name} and the files before it share only {is_shared.sum():,} of "
                    f"{max(len(genes), len(own)):,} genes: count every sample with one annotation, "
                    "or copy the file again if it is truncated."
                )
        spool.append(values[None])
        notes |= dict.fromkeys(source.notes)
    coords = {
        "genes" if key == "rows" else key: Coord(("genes",), coord.values)
        for key, coord in first.coords.items()
        if coord.dims == ("rows",)
    }
    coords["samples"] = Coord(("samples",), np.array(_labels(locations)))
    taken = f", taking {first.variable!r} from each" if first.variable else ""
    joined = Source(
        name=name,
        data=spool.reader(),
        dims=("samples", "genes"),
        shape=(len(locations), len(genes)),
        dtype=first.dtype,
        coords=coords,
        sample_dim="samples",
        sample_dim_reason="one a file",
        notes=(f"Joined {len(locations):,} files by gene{taken}.", *notes),
    )
    if not differing:
        return joined
    warning = (
        f"The genes of {listing(differing, 2)} are not those of {first.name}, so only the "
        f"{is_shared.sum():,} in every file were kept: check that no file is truncated, and that "
        "all were counted with one annotation."
    )
    return replace(take(joined, {"genes": np.flatnonzero(is_shared)}), warnings=(warning,))


def _keys(genes: np.ndarray) -> list[tuple[str, int]]:
    """A name that repeats is matched by its turn."""
    seen: Counter[str] = Counter()
    keys = []
    for gene in genes.tolist():
        seen[gene] += 1
        keys.append((gene, seen[gene]))
    return keys


def _labels(locations: list[Location]) -> list[str]:
    """File names without their common ending, or else the folders that tell the files apart."""
    names = [one.name for one in locations]
    if len(set(names)) < len(names):
        paths = [PurePosixPath(str(one)).parts[::-1] for one in locations]
        depth = min(map(len, paths))
        telling = [at for at in reversed(range(depth)) if len({path[at] for path in paths}) > 1]
        names = ["/".join(path[at] for at in telling) for path in paths]
        return names if len(set(names)) == len(names) else list(map(str, locations))
    common = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    ending = re.search(r"[._-]?(ReadsPerGene|(htseq|counts?|quant|abundance)\b).*|\..*", common)
    stems = [name.removesuffix(ending[0]) if ending else name for name in names]
    return stems if all(stems) else names
